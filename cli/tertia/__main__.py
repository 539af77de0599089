from tertia.main import main

main()
