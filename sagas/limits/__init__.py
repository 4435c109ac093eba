"""Gates, locks and pauses, which can hold a saga back before its next action.

Each of them is a barrier: something at which a saga can be made to wait. A gate has one lane for each value of its
`per`. A saga's column `place` says whether it waits or has been admitted. `sagas.models.limits` has the details.
"""
