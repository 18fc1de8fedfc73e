"""Divides a statement and its documents into bills, one for each direct member."""

from collections import defaultdict

from ledger.domain.documents import Allocation
from ledger.messages.allocation import BillTotal
from ledger.messages.statement import ACCRUAL_KINDS, TRANSFER_KINDS, Statement, totals
from ledger.rules.money import ZERO, Money
from ledger.settlement.allocation.pairs import DocumentPairs
from ledger.settlement.allocation.tax_transfers import find_billed_member
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.members import Members


class StatementBills:
    """Who gets a bill for one statement, and whose lines and pairs are on each bill.

    Attributes:
        pairs: The pairs of each of the allocation's documents, in their order.
        member_of: For each party, the one member whose bill has its pairs.
        members: The ids of the members that get a bill, in order.
    """

    def __init__(self, statement: Statement, allocation: Allocation | None, facts: Facts) -> None:
        """Assign each party to a member's bill, and number the bills in order of member id.

        `facts` are those that the statement's run saw. They are not kept.
        """
        self.statement = statement
        self.allocation = allocation
        self.pairs: list[DocumentPairs] = []
        if allocation:
            self.pairs = [
                DocumentPairs(document, allocation.terms) for document in allocation.documents
            ]
        self.member_of = self._assign_parties(facts)
        members = {*self.member_of.values(), *(line.billed_to for line in statement.lines)}
        for pairs in self.pairs:
            members.update(transfer.member for transfer in pairs.document.tax_transfers)
        self.members = sorted(members)
        self._serials = {member: serial for serial, member in enumerate(self.members, start=1)}

    def _assign_parties(self, facts: Facts) -> dict[str, str]:
        """Return the member of each party that has lines or pairs."""
        statement = self.statement
        # A transfer's participant is a member, and may itself be billed through another by now.
        member_of = {
            line.participant: line.billed_to
            for line in (*statement.lines, *statement.deferred)
            if line.kind not in TRANSFER_KINDS
        }
        without_lines = {
            party
            for pairs in self.pairs
            for party in pairs.document.participants
            if party not in member_of and pairs.has_rows_for(party)
        }
        if without_lines:
            members = Members(facts)
            for party in without_lines:
                member_of[party] = find_billed_member(members, party, statement.period, party)
        return member_of

    def list_parties(self, member: str) -> list[str]:
        """Return the parties on a member's bill: the member first, then its indirect members."""
        parties = [party for party, billed_to in self.member_of.items() if billed_to == member]
        return sorted(parties, key=lambda party: (party != member, party))

    def format_number(self, member: str) -> str:
        """Return the number of a member's bill, such as 2025-03-B0007-1.

        It ends like the numbers of its documents, so a bill with other taxes has another number.
        """
        stem = self._format_number_stem(member)
        if self.statement.run == "preliminary":
            return f"{stem}-PRELIMINARY"
        return f"{stem}-{self.allocation.issue}" if self.allocation else stem

    def find_replaced_number(self, member: str) -> str | None:
        """Return the number of the member's previous bill, if the documents were issued again."""
        if self.allocation and self.allocation.issue > 1:
            return f"{self._format_number_stem(member)}-{self.allocation.issue - 1}"
        return None

    def _format_number_stem(self, member: str) -> str:
        """Return a bill's number without the suffix for its issue, such as 2025-03-B0007."""
        return f"{self.statement.period}-B{self._serials[member]:04}"

    def calculate_totals(self) -> list[BillTotal]:
        """Return the totals of every member's bill, in one pass over all pairs."""
        vat_centavos: dict[str, int] = defaultdict(int)
        ewt_centavos: dict[str, int] = defaultdict(int)
        for pairs in self.pairs:
            for pair in pairs:
                sellers_member = self.member_of[pair.seller]
                buyers_member = self.member_of[pair.buyer]
                vat_centavos[sellers_member] += pair.vat.units
                vat_centavos[buyers_member] -= pair.vat.units
                ewt_centavos[sellers_member] -= pair.ewt.units
                ewt_centavos[buyers_member] += pair.ewt.units
            for transfer in pairs.document.tax_transfers:
                vat_centavos[transfer.member] += transfer.vat.units
                ewt_centavos[transfer.member] += transfer.ewt.units
        line_totals = totals(self.statement.lines)
        accruals = totals(line for line in self.statement.lines if line.kind in ACCRUAL_KINDS)
        bills = []
        for member in self.members:
            lines_total = line_totals.get(member, ZERO)
            vat = Money(vat_centavos[member])
            ewt = Money(ewt_centavos[member])
            total = lines_total + vat + ewt
            accrued = accruals.get(member, ZERO)
            bills.append(
                BillTotal(
                    member=member,
                    number=self.format_number(member),
                    lines_total=lines_total,
                    vat=vat,
                    ewt=ewt,
                    total=total,
                    accrued=accrued,
                    payable=total - accrued,
                )
            )
        return bills
