import pytest

from nmsgarment.garment.names import muscle_of


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("Right Gastrocnemius lateralis", ("GL", "right")),
        ("L VMed", ("VM", "left")),
        ("RTIB", ("TA", "right")),
        ("RF", ("RF", "")),
        ("Voltage.EMG3_Soleus_R", ("SOL", "right")),
        ("Right Gluteus minimus", ("", "")),
    ],
)
def test_a_channels_name_tells_its_muscle(label, expected):
    assert muscle_of(label) == expected
