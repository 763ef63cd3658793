"""Direct methods for Toeplitz and block Toeplitz matrices."""
