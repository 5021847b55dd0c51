"""The size of an `explore` page, and how long Chromium takes to redraw it.

    .venv/bin/python benchmarks/explore.py [PROBLEM]

A redraw is timed from the slider's event until the browser has painted the next frame, at every
third stop. It needs Debian's chromium and chromium-driver, and a stored model of the problem.
"""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, process_time

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np

from replicate import Study
from tests.browser import open_chromium

SWEEP = """
const slider = document.getElementById("slider");
const painted = () => new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
return (async () => {
    const times = [];
    for (let stop = 0; stop <= slider.max; stop += 3) {
        await painted();
        const start = performance.now();
        slider.value = stop;
        slider.dispatchEvent(new Event("input"));
        await painted();
        times.push(performance.now() - start);
    }
    return times;
})();
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("problem", nargs="?", default="coanda")
    problem = parser.parse_args().problem
    with TemporaryDirectory() as folder:
        start = process_time()
        page = Study(problem).explore(Path(folder, "page.html"))
        print(
            f"{page.stat().st_size / 1e6:.1f} MB, written in {process_time() - start:.1f} s of CPU"
        )
        with open_chromium(Path(folder, "profile")) as browser:
            start = perf_counter()
            browser.get(page.as_uri())
            print(f"opened in {perf_counter() - start:.1f} s")
            browser.set_script_timeout(300)
            times = browser.execute_script(SWEEP)
    median, most, slowest = np.percentile(times, [50, 95, 100])
    print(f"redraw: median {median:.0f} ms, 95% within {most:.0f} ms, slowest {slowest:.0f} ms")


if __name__ == "__main__":
    main()
