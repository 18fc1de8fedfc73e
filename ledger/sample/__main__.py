"""`python -m ledger.sample STORE` makes a ledger with one national month, settled."""

import sys
from datetime import date

from ledger.messages.facts import SettlementRequested
from ledger.rules.calendar import trading_dates
from ledger.sample.loading import PERIOD, load, metering_batches, opening_messages
from ledger.sample.market import NATIONAL, SyntheticMarket
from ledger.sample.messages import Publisher
from ledger.store.log import Log

if len(sys.argv) != 2:
    sys.exit(__doc__)
with Log.open(sys.argv[1], create=True) as log:
    if log.head().position:
        sys.exit(f"{log.db.name} holds a ledger already; name a new store")
    market, publisher = SyntheticMarket(NATIONAL), Publisher()
    load(log, [opening_messages(market, publisher)])
    load(log, metering_batches(market, publisher, trading_dates(PERIOD)))
    request = SettlementRequested(period=PERIOD, run="final", date=date(2026, 7, 10))
    load(log, [publisher.facts([request])])
