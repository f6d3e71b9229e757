"""Driving the dashboard in Chromium, and recording console errors and outside requests."""

from urllib.parse import urlsplit

FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_IDLE = '.dashboard:not([data-state="busy"]):is(:not([data-editing]), [data-editing="0"])'
# Read from Bokeh's own models, so it is what is drawn and not what was sent.
_PLOTTED = """board => [...board.querySelectorAll(".chart")].map(card => {
    const plot = [...Bokeh.index.roots].find(view => card.contains(view.el)).model;
    const data = name => plot.renderers.find(r => r.data_source.name === name).data_source.data;
    return {
        title: card.querySelector("h3").textContent,
        x: data("lines").xs.map(a => Array.from(a)),
        y: data("lines").ys.map(a => Array.from(a)),
        colours: data("lines").colour,
        image: data("image").image.map(a => a.reduce((sum, v, k) => sum + v * (k % 977), 0)),
        masks: data("masks").xs.length,
        span: [plot.x_range.start, plot.x_range.end],
        labels: [plot.below[0].axis_label, plot.left[0].axis_label],
    };
})"""


class BrowserPage:
    def __init__(self, browser, address, size=(1440, 900)):
        self.page = browser.new_page(viewport={"width": size[0], "height": size[1]})
        self.page.set_default_timeout(120_000)
        self.problems = []
        self._home = urlsplit(address).netloc
        self.page.on("console", lambda m: m.type == "error" and self.problems.append(m.text))
        self.page.on("pageerror", lambda error: self.problems.append(f"{error} {error.stack}"))
        self.page.on("dialog", lambda dialog: self.problems.append(f"dialog: {dialog.message}"))
        self.page.route("**/*", self._route)
        self.page.goto(address)
        self.board = self.page.locator(".dashboard")
        self.settle(0)

    def _route(self, route):
        url = urlsplit(route.request.url)
        if url.scheme in ("file", "data", "blob") or url.netloc == self._home:
            route.continue_()
        else:
            self.problems.append(f"outside request: {route.request.url}")
            route.abort()

    @property
    def answers(self):
        return int(self.board.get_attribute("data-answers"))

    def settle(self, before):
        """Wait for an answer later than number `before`, and for it to be drawn."""
        ready = f'{_IDLE}:not([data-answers="{before}"])'
        for _ in range(120):
            assert self.problems == []
            try:
                return self.page.locator(ready).wait_for(timeout=500)
            except Exception as error:
                if type(error).__name__ != "TimeoutError":
                    raise
        raise AssertionError("the page never answered")

    def do(self, action):
        before = self.answers
        action()
        self.settle(before)

    def open(self, view):
        self.do(self.page.get_by_role("tab", name=view, exact=True).click)

    def click(self, name):
        """A box or a test point of the diagram."""
        label = self.page.get_by_text(name, exact=True)
        self.do(self.page.locator(".diagram button").filter(has=label).first.click)

    def pick(self, name, option):
        choice = self.page.locator(".selectors").get_by_label(name, exact=True)
        if choice.get_attribute("role") == "group":
            self.do(choice.get_by_role("button", name=option, exact=True).click)
        else:
            self.do(lambda: choice.select_option(option))

    def enter(self, label, value):
        field = self.page.get_by_label(label, exact=True)
        self.do(lambda: (field.fill(value), field.blur()))

    def plotted(self):
        return self.board.evaluate(_PLOTTED)

    def text(self, part=".dashboard"):
        return self.page.locator(part).first.inner_text()

    def chart(self, title):
        return self.page.locator(".chart").filter(has=self.page.locator("h3", has_text=title)).first
