from evenvoice_client.cli import main

main()
