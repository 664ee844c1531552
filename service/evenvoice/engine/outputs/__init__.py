"""What is made from the estimate. Each output is one module, and knows of no other."""
