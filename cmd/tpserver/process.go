package main

import (
	"errors"
	"io"
	"log/slog"

	"github.com/spf13/pflag"

	"github.com/tpserver/tpserver/target"
)

type trapOptions struct {
	only  bool
	limit uint32
}

func addTrapFlags(flags *pflag.FlagSet, o *trapOptions) {
	flags.BoolVar(&o.only, "trap-only", false, "plant int3 probes, never jumps")
	flags.Uint32Var(&o.limit, "trap-limit", 5000, "switch off a probe that keeps trapping or faulting over `N` times a second; 0 is never")
}

func guard() {}

func checkProcesses() []target.Finding { return nil }

func openProcess(trapOptions, io.Writer, *slog.Logger) (target.Debugger, error) {
	return nil, errors.New("this build cannot trace processes")
}
