# docker compose -f docker/compose.whisper.yaml up --build
# Whisper behind the front end. OpenAI's clients use http://localhost:8000/v1, Home Assistant localhost:10300, and
# Vosk's clients ws://localhost:8000/vosk. The first start downloads the model that WHISPER_MODEL names.
services:
  front-end:
    image: evenvoice
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      EVENVOICE_UPSTREAM: tcp://whisper:10300
      EVENVOICE_WYOMING_PORT: 10300
      EVENVOICE_WYOMING_HOST: 0.0.0.0  # Within the container. `ports` says who can reach it.
      EVENVOICE_DRAIN_TIMEOUT: 20
      EVENVOICE_API_KEY: ${EVENVOICE_API_KEY:-}
    ports:
      - 127.0.0.1:8000:8000
      - 127.0.0.1:10300:10300  # Wyoming has no authentication. Open it only to a network that you trust.
    depends_on:
      - whisper
    read_only: true
    volumes:
      - /tmp  # On disk. Uploads wait here, and those that the service accepts can outgrow the memory of a tmpfs.
    stop_grace_period: 45s

  whisper:
    image: rhasspy/wyoming-whisper
    command: [--model, "${WHISPER_MODEL:-base}", --language, "${WHISPER_LANGUAGE:-en}"]
    volumes:
      - models:/data

volumes:
  models:
