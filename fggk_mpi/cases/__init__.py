"""Built-in synthetic cases, with the sizes and priors of the paper's case studies."""
