package main

import (
	"io"
	"log/slog"

	"github.com/spf13/pflag"

	"github.com/tpserver/tpserver/target"
	"github.com/tpserver/tpserver/target/process"
)

type trapOptions struct {
	only  bool
	limit uint32
}

func addTrapFlags(flags *pflag.FlagSet, o *trapOptions) {
	flags.BoolVar(&o.only, "trap-only", false, "plant int3 probes, never jumps")
	flags.Uint32Var(&o.limit, "trap-limit", process.DefaultTrapLimit, "switch off a probe that keeps trapping or faulting over `N` times a second; 0 is never")
}

func guard() { process.Guard() }

func checkProcesses() []target.Finding { return process.Check() }

func openProcess(o trapOptions, output io.Writer, log *slog.Logger) (target.Debugger, error) {
	return process.New(process.Options{TrapOnly: o.only, TrapLimit: int(o.limit), Output: output, Log: log}), nil
}
