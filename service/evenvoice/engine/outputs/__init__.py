"""What is made from the estimate. Each output is one module, and knows of no other.

A feature output has a stage, `render`, which writes the row of the queue's oldest frame, and a function `bind`.
"""
