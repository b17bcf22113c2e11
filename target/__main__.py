from bassline.target.cli import main

main()
