// The served page: its messages to the server, each with the secret of the address if it has one.

const SERVER_STOPPED = "The server has stopped. Start it again, and open the address that it prints.";

class ServerConnection {
  constructor(model, onNews) {
    Object.assign(this, { model, waiting: new Map(), count: 0, secret: new URLSearchParams(location.search).get("secret") });
    // Two outputs of a notebook may show one model, and each takes only its own answers.
    this.name = Math.random().toString(36);
    model.on("msg:custom", (message) => ("id" in message ? this.resolve(message.id, message) : onNews(message)));
    model.document?.on_event("connection_lost", () => {
      this.lost = { exception: SERVER_STOPPED };
      for (const id of this.waiting.keys()) this.resolve(id, this.lost);
      onNews(this.lost);
    });
  }

  resolve(id, answer) {
    this.waiting.get(id)?.({ ...answer, error: answer.error ?? answer.exception });
    this.waiting.delete(id);
  }

  ask(message) {
    const id = `${this.name} ${++this.count}`;
    return new Promise((resolve) => {
      this.waiting.set(id, resolve);
      if (this.lost) this.resolve(id, this.lost);
      else this.model.send_msg(JSON.parse(JSON.stringify({ ...message, id, secret: this.secret })));
    });
  }
}

async function startServed(parent, model) {
  parent.style.height = "100%";
  const app = new DashboardApp(parent, (message) => connection.ask(message));
  const connection = new ServerConnection(model, ({ progress, changed, exception }) => {
    if (progress) app.showProgress(progress);
    if (changed) (app.linkChanged(changed), app.builder?.refresh());
    if (exception) app.error.replaceChildren(exception);
  });
  const { builds, secret, in_notebook, error } = await connection.ask({ hello: true });
  // The browser that the server starts has a secret that works once, so a reload needs the real one.
  if (secret && secret !== connection.secret) history.replaceState(null, "", `?secret=${secret}`);
  Object.assign(connection, { secret, inNotebook: in_notebook });
  if (error) app.error.replaceChildren(error);
  if (builds) app.builder = new LinkBuilder(app, connection, await connection.ask({ build: { do: "look" } }));
  app.refresh();
}
