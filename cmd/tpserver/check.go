package main

import (
	"errors"
	"fmt"

	"github.com/tpserver/tpserver/target"
)

const checkUsage = `Usage: tpserver check

Reports what this machine lets this user trace, and what to change where it does not.
`

// checkMain succeeds whatever it finds: few machines have every feature, and few users need all.
func checkMain(args []string) int {
	flags := newFlagSet()
	help := flags.BoolP("help", "h", false, "")
	switch err := flags.Parse(args); {
	case err != nil:
		return misuse("tpserver check", err)
	case *help:
		fmt.Print(checkUsage)
		return 0
	case flags.NArg() > 0:
		return misuse("tpserver check", errors.New("check takes no arguments"))
	}
	printFindings("Processes", checkProcesses())
	printFindings("The kernel (--kernel)", checkKernel())
	return 0
}

func printFindings(title string, findings []target.Finding) {
	fmt.Printf("%s:\n", title)
	for _, f := range findings {
		if f.Problem == nil {
			fmt.Printf("  yes  %s\n", f.Feature)
		} else {
			fmt.Printf("  no   %s: %v\n", f.Feature, f.Problem)
		}
	}
}
