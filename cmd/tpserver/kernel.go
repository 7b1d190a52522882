package main

import (
	"errors"
	"log/slog"

	"github.com/tpserver/tpserver/target"
)

func checkKernel() []target.Finding { return nil }

func openKernel(*slog.Logger) (target.Kernel, error) {
	return nil, errors.New("this build cannot trace the kernel")
}
