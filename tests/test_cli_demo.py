"""`gapjax demo`."""

import re

import numpy as np
import planted
import pytest
import pywt
from commands import is_drawn


def test_demo(run, figures):
    done = run("demo")
    rows = re.findall(r"^  (solve|gap) +(\S+) +(yes|no) +[\d.]+ s +[\d.]+ s$", done.out, re.M)
    names, distortions, verified = zip(*rows, strict=True)
    assert done.code == 0 and names == ("solve", "gap") * 2
    assert verified == ("no", "no", "yes", "yes")
    assert np.all(np.array(distortions, float) < [3e-3, 1e-2, 1e-20, 1e-20])
    drawn = figures[0].axes[0].lines[1].get_ydata()
    ecg = pywt.data.ecg().astype(float)
    assert planted.distortion(ecg, drawn) == pytest.approx(float(distortions[0]), rel=0.05)
    truth, measured, result = (ax.get_title() for ax in figures[0].axes[-3:])
    psnr = re.search(r"PSNR (\S+) dB", done.out)
    assert (truth, result) == ("truth", f"restore\n{psnr[0]}") and measured.startswith("measured")
    assert float(psnr[1]) > 22
    positions = re.findall(r"^  \d +([\d.]+) ± ", done.out, re.M)
    assert np.array(positions, float) == pytest.approx([620, 1001, 1018, 1195, 1602], abs=1.5)
    assert [ax.get_ylabel() for ax in figures[0].axes[-5:-3]] == ["y", "residual / noise"]
    assert is_drawn("gapjax-demo.png")
