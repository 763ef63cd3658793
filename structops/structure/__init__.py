"""What an operator declares about itself. The solvers know nothing else of an operator."""
