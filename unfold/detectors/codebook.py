"""A codebook, with the forms of it that the linear steps need, each made once."""

from functools import cached_property

from torch import Tensor

from unfold.frames import is_concrete, power


class Codebook:
    """`matrix` is Φ, L×N. `shortcuts` allows forms that are faster, but round differently."""

    def __init__(self, matrix: Tensor, sequences: int, shortcuts: bool) -> None:
        self.matrix = matrix.contiguous()  # Φ: L×N
        self.sequences = sequences
        self.shortcuts = shortcuts

    @cached_property
    def adjoint(self) -> Tensor:
        return self.matrix.mH.resolve_conj().contiguous()

    @cached_property
    def squared(self) -> Tensor:
        """|Φ|²: L×N."""
        return power(self.matrix)

    @cached_property
    def modulus(self) -> float | None:
        """The value that all of |Φ|² shares, if shortcuts are allowed and there is one."""
        if not is_concrete(self.matrix):
            return None
        low, high = self.squared.detach().aminmax()
        constant = self.shortcuts and not self.matrix.requires_grad and high - low <= 1e-5 * high
        return float(self.squared.mean()) if constant else None

    def forward_variance(self, variance: Tensor) -> Tensor:
        """|Φ|²v: F×N×C in, F×L×C out, or F×1×C at constant modulus."""
        if self.modulus is None:
            return self.squared @ variance
        return self.modulus * variance.sum(1, keepdim=True)

    def backward_precision(self, precision: Tensor) -> Tensor:
        """|Φ|²ᵀp: F×L×C in and F×N×C out, or F×1×C for both at constant modulus."""
        if self.modulus is None:
            return self.squared.T @ precision
        return self.modulus * len(self.matrix) * precision

    @cached_property
    def norms(self) -> Tensor:
        return self.squared.sum(0).sqrt()

    @cached_property
    def unit_rows(self) -> Tensor:
        """The sequences at unit norm, ordered by index and then by device: I×K×L."""
        return (self.matrix / self.norms).T.unflatten(0, (-1, self.sequences)).transpose(0, 1).contiguous()
