from bassline.initiator.cli import main

main()
