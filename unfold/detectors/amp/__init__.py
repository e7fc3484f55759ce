"""STF-JABID, AE-JABID and their relatives: one AMP iteration, analytic or learned."""
