"""What is made from the estimate. No output knows of another.

A feature output has a stage, `render`, which writes the row of the queue's oldest frame, and a function `bind`.
Audio's stage is `pipeline.filter_waveform`, which applies WPE between `audio.analyse` and `audio.synthesize`.
"""
