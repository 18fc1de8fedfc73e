from ledger.store.log import Log

forget_mark = Log.forget_mark  # transitional
forget_meta = Log.forget_meta  # transitional
