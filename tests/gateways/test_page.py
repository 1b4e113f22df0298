"""The page in a real Chromium."""

from datetime import timedelta

from selenium.webdriver import ActionChains
from selenium.webdriver.support.select import Select

from flickerd.records import Live, Spectrum
from tests.support.black_box import text_of
from tests.support.browser import chromium, text_in
from tests.support.gateways import Beating, gateway, site_config
from tests.support.intervals import bounded, intervals
from tests.support.outputs import INTERVAL, START, event, eventually, flicker
from tests.support.service import free_port, point

# A point's name may not hold "/", so the closing tag is in the site's.
NAME, SITE = "<b>x<b> <img src=x>", "<b>x</b>"


def shows(page, words, selector="body"):
    eventually(lambda: words in text_in(page, selector))


def period(page):
    return page.execute_script("return [...document.querySelectorAll('input')].map(e => e.value)")


def test_the_page_shows_live_values_zooms_downloads_and_recovers(tmp_path):
    path = site_config(tmp_path, [point(NAME, more="limits = { pst = 0.8 }")])
    path.write_text(
        f'time_zone = "Asia/Kathmandu"\n{path.read_text()}'.replace('"north"', f'"{SITE}"')
    )
    station, address = Beating(path), f"127.0.0.1:{free_port()}"
    station.now = now = START + 144 * INTERVAL
    pst = [3.21 if k == 60 else 0.5 for k in range(144)]
    envelope = {"band_hz": 0.5, "dv_pct": [0.1, 0.0, 0.3], "threshold_pct": [2, 1]}
    with chromium(downloads := tmp_path / "downloads") as page:
        with gateway("web", path, address):
            with station:
                station.send(*intervals(144, point=NAME, pst=pst, **bounded(0.1, 0.2, 0.3)))
                station.send(event(point=NAME, message="<i>fell</i>"))
                station.send(Spectrum(point=NAME, start=START, end=now, envelope=envelope))
                page.get(f"http://{address}/")
                shows(page, f"{NAME} measuring Pst 0.50 This load's own 0.20 (0.10–0.30)")
                shows(page, "All Pst 95 % 0.50 0.8 within")
                shows(page, f"{SITE} 2026-01-06 05:45:00", "header")

                page.find_element("link text", NAME).click()
                shows(page, "<i>fell</i>", ".events")
                shows(page, "Fluctuation of the voltage")
                assert page.find_elements("css selector", "main img, main i, h1 b, header b") == []
                second = now - timedelta(seconds=1)
                station.send(Live(point=NAME, start=second, end=now, v2_rms=66395, pinst=7.77))
                shows(page, "Pinst 7.77", ".levels")

                assert period(page) == ["2026-01-05T05:45", "2026-01-06T05:45"]
                chart = page.find_element("css selector", ".trends svg")
                width = chart.size["width"]
                drag = ActionChains(page, 0).move_to_element_with_offset(chart, -width // 8, 0)
                drag.click_and_hold().move_by_offset(width // 8, 0).release().perform()
                since, until = period(page)
                assert "2026-01-05T14:00" < since < "2026-01-05T15:45" < until < "2026-01-05T18:30"

                page.find_element("xpath", "//button[.='Report']").click()
                (report,) = eventually(lambda: list(downloads.glob("*.html")), 60)
                assert f"Period Mon {since.replace('T', ' ')}" in text_of(report)
                assert "3.21" in text_of(report)
                page.set_window_size(360, 700)
                script = "const e = document.documentElement; return e.scrollWidth <= e.clientWidth"
                eventually(lambda: page.execute_script(script))

            shows(page, "The service is down", "#problems")
            shows(page, "This result is old")
            shows(page, "No live values")
            assert page.get_log("browser") == []

        shows(page, "flickerd web does not answer", "#problems")
        station.now += INTERVAL
        with station, gateway("web", path, address):
            pst_of = {"ab": 1.23, "bc": 0.4, "ca": 0.5, "positive": None}
            station.send(*(flicker(144, NAME, phase=k, pst=pst) for k, pst in pst_of.items()))
            shows(page, "measuring Pst 1.23")
            choice = Select(page.find_element("tag name", "select"))
            assert [each.text for each in choice.options][1:] == [
                "Phase AB",
                "Phase BC",
                "Phase CA",
            ]
            assert choice.first_selected_option.text == "Worst phase"
            eventually(lambda: not text_in(page, "#problems"))
