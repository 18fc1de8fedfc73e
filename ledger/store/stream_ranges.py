from ledger.store.log import Log

any_between = Log.any_stream_from  # transitional
