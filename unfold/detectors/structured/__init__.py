"""The structured detectors: an LMMSE step, and denoisers that use what the paper's leave out.

Inside, a complex array is a real one with separate planes, F×2A×Q×I×K: the real and imaginary parts of A columns in
each of Q slots, for I sequences of K devices. A slot is a group (A = M) in `stf_structured`, and one angular bin of a
group (A = 1) in `ae_structured`. Devices come last so that every sum is vectorised.
"""
