"""Made-up sound for both trainers: noises, rooms, lines, talkers and bystanders."""
