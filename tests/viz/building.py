"""Driving the link builder with no browser, by the requests that its page sends."""

import sdla_xr


class Builder:
    def __init__(self, source=None, **options):
        self.board = sdla_xr.dashboard(source, **options)
        self.session = self.board._session

    @property
    def tables(self):
        return self.session.editor.draft.state.tables

    def ask(self, do, *keys, **more):
        return self.session.build({"do": do, "keys": keys, **more}, trusted=True)

    def edit(self, do, *keys, **more):
        answer = self.ask(do, *keys, **more)
        assert "error" not in answer, answer["error"]
        return answer

    def type(self, *keys_and_text):
        *keys, text = keys_and_text
        return self.edit("set", *keys, text=text)

    def add_block(self, path, position, **texts):
        self.edit("add_block", path=path, position=position)
        if "model" in texts:
            self.edit("kind", path, position, kind="model")
        for key, text in texts.items():
            self.type(path, position, key, text)

    def view(self, name=None, **selections):
        return self.session.answer({"view": name, "selections": selections}, trusted=True)

    def problems(self):
        """Run the link, and return each problem's kind and message by its keys."""
        self.view()
        return {p["keys"]: (p["kind"], p["message"]) for p in self.ask("look")["problems"]}

    def fields(self, *keys):
        """Return every field and group of a form, folded or not, by its keys."""

        def walk(item):
            inner = [one for part in ("inline", "items", "more") for one in item.get(part, ())]
            return [item, *(deeper for one in inner for deeper in walk(one))]

        form = self.ask("look", selected=keys)["form"]
        return {item["keys"]: item for item in walk(form)[1:] if "keys" in item}

    def look_up(self, do, **more):
        return self.session.look_up({"do": do, **more}, trusted=True)
