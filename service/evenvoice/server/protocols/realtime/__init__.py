"""/v1/realtime: OpenAI's Realtime transcription socket, so that its clients need only a new base URL."""
