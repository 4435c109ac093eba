"""`make chaos`: sagas on real servers under random faults, judged by a ledger that the engine never sees."""
