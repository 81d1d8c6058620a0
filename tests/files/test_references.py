"""MATPOWER's own cases give the answers of MATPOWER 8.1 (runpf and runopf, with DC lines on) within 0.01%."""

import pytest
from case_texts import MATPOWER

from ccopf_dsl import Study, read_network

# Lowest voltage (p.u.), branch losses (MW) and optimal cost ($/h); None where MATPOWER has no answer.
ANSWERS = {
    "case10ba": (0.837504, 0.783778, None),
    "case118": (0.943000, 132.862872, 129660.696432),
    "case118zh": (0.868797, 1.298092, None),
    "case12da": (0.943354, 0.020714, 9.114275),
    "case136ma": (0.930652, 0.320364, None),
    "case14": (1.010000, 13.393272, 8081.525134),
    "case141": (0.927862, 0.632696, 251.546412),
    "case145": (0.915000, -1837.530623, None),
    "case15da": (0.944517, 0.061794, 25.763888),
    "case15nbr": (0.962085, 0.041610, 25.360194),
    "case16ci": (0.981127, 0.312777, None),
    "case17me": (0.884831, 0.950677, None),
    "case18": (1.026771, 0.260188, 237.203759),
    "case18nbr": (0.951175, 0.058608, 29.382160),
    "case22": (0.972875, 0.017743, 13.601072),
    "case24_ieee_rts": (0.977862, 51.246415, 63352.207181),
    "case28da": (0.912470, 0.068819, None),
    "case30": (0.960624, 2.443803, 576.892336),
    "case300": (0.928799, 408.315582, 719725.106697),
    "case30Q": (0.960624, 2.443803, 623.006210),
    "case30pwl": (0.960624, 2.443803, 5835.069430),
    "case33bw": (0.913090, 0.202677, 78.353543),
    "case33mg": (0.903772, 0.210998, 77.691793),
    "case34sa": (0.955551, 0.217010, 61.810204),
    "case38si": (0.913090, 0.202677, 78.353543),
    "case39": (0.982000, 43.641126, 41864.177597),
    "case4_dist": (1.043093, 0.052791, None),
    "case4gs": (0.969005, 4.809078, None),
    "case5": (0.989261, 5.027180, 17551.891852),
    "case51ga": (0.908114, 0.129556, 51.851118),
    "case51he": (0.969211, 0.034292, 39.166836),
    "case533mt_hi": (0.958748, 0.175124, None),
    "case533mt_lo": (0.993551, 0.093538, None),
    "case57": (0.935932, 27.863752, 41737.786059),
    "case59": (0.964070, 738.977666, None),
    "case60nordic": (0.978794, 139.971152, None),
    "case69": (0.909188, 0.224992, 80.541834),
    "case6ww": (0.985445, 7.875497, 3143.974610),
    "case70da": (0.883890, 0.341427, None),
    "case74ds": (0.953728, 0.145136, 135.242726),
    "case85": (0.873890, 0.299307, None),
    "case89pegase": (0.968382, 132.426521, 5819.806109),
    "case9": (0.995631, 4.641021, 5296.686524),
    "case94pi": (0.848477, 0.362858, None),
    "case9Q": (0.957621, 4.954702, 5301.105291),
    "case9target": (0.750940, 34.126549, None),
    "case_ACTIVSg200": (1.010241, 12.606897, 27557.570963),
    "case_ACTIVSg500": (0.990758, 91.222416, 72578.298063),
    "case_RTS_GMLC": (None, None, 231530.857478),
    "case_ieee30": (0.992235, 17.556948, 8906.144097),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_answers(name):
    lowest, losses, cost = ANSWERS[name]
    study = Study(read_network(MATPOWER / "data" / f"{name}.m"))
    if lowest is not None:
        flow = study.check().base
        assert flow.buses.vm.min() == pytest.approx(lowest, rel=1e-4)
        assert (flow.branches.p_from + flow.branches.p_to).sum() == pytest.approx(losses, rel=1e-4)
    if cost is not None:
        result = study.solve()
        assert (result.status, result.cost) == ("secure", pytest.approx(cost, rel=1e-4))
