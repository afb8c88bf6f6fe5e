"""Any NumPyro mixture that follows the convention, fitted with its labels summed out."""
