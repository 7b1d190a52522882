package main

import (
	"log/slog"

	"github.com/tpserver/tpserver/target"
	"github.com/tpserver/tpserver/target/kernel"
)

func checkKernel() []target.Finding { return kernel.Check() }

func openKernel(log *slog.Logger) (target.Kernel, error) { return kernel.New(kernel.Options{Log: log}) }
