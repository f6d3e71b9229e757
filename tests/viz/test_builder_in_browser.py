"""Building a link in Chromium, with nothing but clicks and key presses."""

import tomllib

import xarray as xr

import sdla_xr


class Hands:
    """A mouse and a keyboard. Each step waits for its edit, but never for the link to run."""

    def __init__(self, visit):
        self.visit, self.page = visit, visit.page

    def wait(self):
        self.page.locator('.dashboard:is(:not([data-editing]), [data-editing="0"])').wait_for()
        assert self.visit.problems == []

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def field(self, name):
        return self.page.locator(".form, .toolbar").get_by_label(name, exact=True)

    def item(self, name):
        label = self.page.get_by_text(name, exact=True)
        return self.page.locator(".diagram button").filter(has=label).first

    def click(self, target):
        (self.button(target) if isinstance(target, str) else target).click()
        self.wait()

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
            self.wait()

    def type(self, text, then="Enter"):
        self.page.keyboard.type(text)
        self.wait()
        self.press(then)

    def enter(self, name, text):
        self.field(name).click()
        self.press("ControlOrMeta+a")
        self.type(text)

    def choose(self, name, file):
        self.click(f"Choose {name}")
        self.click(self.page.get_by_role("option", name=file, exact=True))

    def ran(self):
        self.visit.settle(0)

    def blocks(self):
        return self.page.locator(".diagram .block:not(.absent) b").all_inner_texts()


def build_backplane(hands, look=lambda name: None):
    visit = hands.visit
    assert "Next: Waveform" in visit.text(".status")
    look("empty")

    hands.click("Add a block to the measured path, at 1")
    hands.click("Choose File")
    look("chooser")
    hands.type("fix")
    hands.ran()
    assert [tab.inner_text() for tab in hands.page.get_by_role("tab").all()] == ["Blocks"]
    assert hands.field("Input B port").input_value() == "3"
    assert visit.plotted()[-1]["title"] == "Differential"
    look("block")
    hands.click("Add a block to the simulated path, at 1")
    hands.choose("File", "backplane.s4p")

    hands.click(hands.item("Waveform"))
    hands.choose("Leg A", "scope_a.f32")
    hands.choose("Leg B", "scope_b.f32")
    hands.ran()
    hands.click(hands.page.locator(".status button", has_text="Sample interval"))
    hands.type("25 pF")
    assert "capacitance" in visit.text(".form .problem")
    assert hands.field("Sample interval").input_value() == "25 pF"
    look("mistake")
    hands.press("Backspace")
    hands.type("s")

    points = {"fixture.out": "captured", "backplane.in": "tx_pins", "rx.in": "far_end"}
    for plane, name in points.items():
        hands.click(f"Place a test point at {plane}")
        hands.type(name)
    look("point")

    hands.click("+ Receiver")
    hands.type("far", then="Tab")
    hands.type("10.3125 GBd", then="Tab")
    hands.press("Tab")
    hands.type("auto", then="Tab")
    for name, text in {"FFE pre": "1", "FFE post": "2", "DFE": "5"}.items():
        hands.enter(name, text)
    look("receiver")
    hands.click("+ Measurements")
    hands.enter("Mask width", "0.3 UI")
    hands.enter("Mask height", "40 mV")
    look("measurements")
    hands.click("Limits")
    limits = {"eye_height": "40 mV", "tj": "50 ps", "mask_hits": "0", "bit_errors": "0"}
    for figure, text in limits.items():
        hands.enter("Add a limit", figure)
        hands.press(*([] if figure == "eye_height" else ["Tab"]))
        hands.type(text)
    look("limits")


def test_the_backplane_link_is_built_from_an_empty_page(served, visit, cli, demo, demo_folder):
    (link := demo_folder / "link.toml").unlink()
    page = visit(served("dashboard", folder=demo_folder), size=(1280, 800))
    hands = Hands(page)
    build_backplane(hands)
    hands.press("ControlOrMeta+s")
    hands.ran()
    assert "4 of 4 limits pass" in page.text(".top")
    assert cli("run", link, "-o", demo_folder / "result.nc")[0] == 0
    result = sdla_xr.read_archive(demo_folder / "result.nc")
    assert result["measurements"]["test_point"].size == 4
    xr.testing.assert_allclose(*(r["measurements"].to_dataset() for r in (result, demo)), atol=0)


LINK = """\
[source]
symbol_rate = 10e9
sample_interval = 12.5e-12
symbols = 300  # short

# The pad.
[[embed]]
name = "pad"
model = "attenuator"
loss = 6

# The line.
[[embed]]
name = "l<b>ine"
model = "line"
delay = 1e-10
"""


def test_a_link_is_edited_on_its_diagram_with_the_secret_only(served, visit, tmp_path):
    (link := tmp_path / "link.toml").write_text(LINK)
    address = served("dashboard", "link.toml", folder=tmp_path)
    page, bare = visit(address), visit(address.partition("?")[0])
    hands = Hands(page)
    assert bare.board.locator(".toolbar, .gap, .plane, .form").count() == 0
    assert address.partition("=")[2] not in bare.page.content()

    hands.click(hands.item("pad"))
    hands.press("Alt+ArrowRight", "b", "f")
    assert hands.blocks() == ["l<b>ine", "⇄ pad"]
    hands.press("Delete")
    assert hands.blocks() == ["l<b>ine"]
    hands.press("ControlOrMeta+z", "ControlOrMeta+z", "ControlOrMeta+z", "ControlOrMeta+Shift+z")
    bare.page.locator(".diagram .bypassed").wait_for()
    hands.item("pad").drag_to(hands.button("Add a block to the simulated path, at 1"))
    hands.wait()
    assert hands.blocks() == ["pad", "l<b>ine"]
    hands.click("Undo")

    hands.click("Add a block to the simulated path, at 3")
    hands.type("../outside.s2p")
    assert "outside the folder" in page.text(".form .problem")
    assert hands.field("File").input_value() == "../outside.s2p"
    hands.ran()
    assert page.board.get_attribute("data-outdated") == "true"
    hands.click("Save")
    assert ("Not saved" in page.text(".status"), link.read_text()) == (True, LINK)
    hands.click("Remove")
    hands.click("Save")
    saved = link.read_text()
    assert [block.get("bypass") for block in tomllib.loads(saved)["embed"]] == [None, True]
    assert (
        saved.index("# short") < saved.index("# The line.\n[[embed]]") < saved.index("# The pad.")
    )

    wrong = visit(address[:-1] + "x")
    assert "secret" in wrong.text(".error")
    assert wrong.board.locator(".toolbar").count() == 0
