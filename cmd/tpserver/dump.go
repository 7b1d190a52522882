package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/pflag"

	"github.com/tpserver/tpserver/internal/dump"
)

const dumpUsage = `Usage: tpserver dump [OPTIONS] FILE...

Prints the frames of trace files, whether streamed by tpserver or saved with tsave.

Options:
`

// dumpMain is "tpserver dump". It returns the exit status.
func dumpMain(args []string) int {
	var o dump.Options
	flags := pflag.NewFlagSet("dump", pflag.ContinueOnError)
	flags.StringArrayVar(&o.Programs, "exe", nil, "show functions, lines and variables from `PROG`; repeat it for libraries that have moved")
	flags.StringVar(&o.Format, "format", "text", "print in this `FORMAT`: text, json, perfetto, or gdb for a script that opens FILE")
	flags.BoolVarP(&o.Follow, "follow", "f", false, "print frames as they are written, until the run ends")
	flags.Usage = func() {}
	err := flags.Parse(args)
	if o.Paths = flags.Args(); err == nil && len(o.Paths) == 0 {
		err = errors.New("name a trace file")
	}
	if errors.Is(err, pflag.ErrHelp) {
		fmt.Print(dumpUsage, flags.FlagUsages())
		return 0
	} else if err != nil {
		return misuse("tpserver dump", err)
	}

	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends a write that is blocked
	if err := dump.Run(ctx, o, os.Stdout, os.Stderr); err != nil {
		return fail(err)
	}
	if ctx.Err() != nil && !o.Follow {
		return fail(errors.New("interrupted before the last frame"))
	}
	return 0
}
