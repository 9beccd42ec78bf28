import pytest

from nmsgarment.garment.names import muscle_of


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("Right Gastrocnemius lateralis", ("GL", "right")),
        ("L VMed", ("VM", "left")),
        ("RTIB", ("TA", "right")),
        ("RF", ("RF", "")),
        ("RREF", ("RF", "right")),
        ("LVAL", ("VL", "left")),
        ("RBIF", ("BF", "right")),
        ("LMEH", ("ST", "left")),
        ("RTIA", ("TA", "right")),
        ("REF", ("", "")),
        ("Voltage.EMG3_Soleus_R", ("SOL", "right")),
        ("Right Gluteus minimus", ("", "")),
    ],
)
def test_a_channels_name_tells_its_muscle(label, expected):
    assert muscle_of(label) == expected
