"""When stored work may be taken over: the names of settings, the digests of code, and the rule itself."""
