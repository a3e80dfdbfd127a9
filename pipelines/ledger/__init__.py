"""The ledger's rules, as pure functions over its entries. Other stages query `ledger_queries.Ledger`.

`entry_status` decides which entries are active, and what a registry issued for each. `conflicts` finds entries that
contradict each other after a merge. `plant_identity` decides which project owns an entry; `weighing_similarity` and
`plant_matching` identify a plant by its weighings. `balances` computes what a plant owes and can claim. `claim_rules`
decides what an issuance may claim, with the arithmetic in `quantities` and `levies`. `acceptances` handles the reasons
for issuing despite review findings. `entry_builders` builds the entries that `issue`, `record` and `withdraw` append.
"""
