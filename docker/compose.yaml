# docker compose -f docker/compose.yaml up --build
# Vosk clients then connect to ws://localhost:8000/vosk. To put a Vosk server behind the front end:
# RECOGNIZER_IMAGE=alphacep/kaldi-en docker compose -f docker/compose.yaml up --build
# For Whisper, use compose.whisper.yaml.
services:
  front-end:
    image: evenvoice
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      EVENVOICE_UPSTREAM: ws://recognizer:2700/vosk  # A Vosk server ignores the path.
      EVENVOICE_TARGET: ${EVENVOICE_TARGET:-}  # Set it to classic for a GMM recognizer.
      EVENVOICE_DRAIN_TIMEOUT: 20
      EVENVOICE_API_KEY: ${EVENVOICE_API_KEY:-}
    ports:
      - 127.0.0.1:8000:8000
    depends_on:
      - recognizer
    read_only: true
    volumes:
      - /tmp  # On disk. Uploads wait here, and those that the service accepts can outgrow the memory of a tmpfs.
    stop_grace_period: 45s

  recognizer:
    image: ${RECOGNIZER_IMAGE:-evenvoice}
    environment:
      EVENVOICE_PORT: 2700
      EVENVOICE_DRAIN_TIMEOUT: 20
    stop_grace_period: 45s
