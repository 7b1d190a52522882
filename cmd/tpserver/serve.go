package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/tpserver/tpserver/rsp"
	"github.com/tpserver/tpserver/target"
	"github.com/tpserver/tpserver/tracepoint"
)

func serveMain(args []string) int {
	var o serveOptions
	flags := o.flags()
	switch err := o.parse(flags, args); {
	case err != nil:
		return misuse("tpserver", err)
	case o.help:
		fmt.Print(serveUsage, flagHelp(flags))
		return 0
	case o.version:
		fmt.Println("tpserver", version)
		return 0
	}
	if err := checkOutput(o.trace); err != nil {
		return fail(err)
	}
	err := serve(&o)
	if err == nil {
		return 0
	}
	fail(err)
	if errors.Is(err, rsp.ErrLaunch) {
		// Scripts written for gdbserver wait for these words.
		fmt.Fprint(os.Stderr, "Error creating process\n\nExiting\n")
	}
	return exitFailure
}

func serve(o *serveOptions) (err error) {
	if o.attach || o.Multi {
		guard()
	}
	ctx := untilSignalled()
	t, err := o.openTarget()
	if err != nil {
		return err
	}
	// Each is deferred on its own, so that the probes go even if closing the experiment panics.
	defer func() { err = errors.Join(err, t.Close()) }()
	experiment := tracepoint.New(t, o.trace)
	defer func() { err = errors.Join(err, experiment.Close()) }()
	return rsp.Serve(ctx, t, experiment, o.Options)
}

func (o *serveOptions) openTarget() (target.Target, error) {
	if o.kernel {
		return openKernel(o.Log.Logger)
	}
	output := os.Stdout
	if o.UsesStdio() {
		output = os.Stderr
	}
	return openProcess(o.traps, output, o.Log.Logger)
}
