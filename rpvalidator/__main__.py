from rpvalidator.cli.main import main

main()
