import pytest

from ledger import Ledger
from tests.settlement.allocation.market import market


@pytest.fixture
def reconcile(story, tmp_path):
    market(story).approve("K", "10.00")
    story.final("2025-01", allow_gaps=True)

    def with_text(text, **more):
        (path := tmp_path / "theirs.csv").write_text(text)
        with Ledger(story.path, read_only=True) as ledger:
            result = ledger.reconcile("2025-01", path, **more)
        gaps = [
            (d["seller"], d["buyer"], d["kind"], d["claim"], d["difference"])
            for d in result["differences"]
        ]
        assert result["agrees"] == (not gaps)
        return gaps, {note["code"]: note["values"] for note in result["diagnostics"]}

    return with_text


def test_each_figure_of_each_pair_is_compared(story, reconcile):
    ours = story.text("allocation", "2025-01", "--format", "csv")
    assert reconcile(ours)[0] == []
    assert reconcile(ours.replace("360.00,60.00", "360.01,60.00"))[0] == [
        ("GEN", "A", "vat", None, "0.01")
    ]
    assert reconcile(ours.replace("1.20,0.20", "1.20,"))[0] == [("GEN", "A", "ewt", "K", "-0.20")]
    wrong_class = ours.replace("800.00,zero_rated", "800.00,Vatable")
    assert reconcile(wrong_class)[0] == [("GEN2", "C", "zero_rated", None, "-800.00")]
    assert [gap[:3] for gap in reconcile(ours.replace("GEN2,C", "GEN2,X"))[0]][:2] == [
        ("GEN2", "C", "amount"),
        ("GEN2", "X", "amount"),
    ]


def test_one_partys_file_is_compared_in_the_detail_that_it_has(reconcile):
    gaps, notes = reconcile("Seller,Buyer,Amount\nGEN,A,3010\nGEN2,A,2000\n", participant="A")
    assert gaps == []
    assert notes["columns_not_compared"] == {"columns": ["tax_class", "vat", "ewt"]}
    text = "seller,buyer,amount,for_period\nGEN,A,3000,2025-01\nGEN2,A,2000,2025-01\n"
    gaps, notes = reconcile(text, participant="A")
    assert gaps == []
    assert notes["document_not_compared"] == {"document": "2025-01-D02-1"}
