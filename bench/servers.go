package main

import (
	"os/exec"
	"regexp"
	"strconv"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// The tracers that are compared.
const (
	tpserver  = "tpserver"
	gdbserver = "gdbserver"
	bpftrace  = "bpftrace"
)

// load builds testdata/load.c. gdbserver can ftrace only a program that is not position independent.
func (s *session) load() string { return gdbtest.Compile(s, s.source("load.c"), "-no-pie") }

// launch starts a program under tpserver or gdbserver. The flags are for tpserver alone.
func launch(t gdbtest.TB, server string, flags []string, command ...string) *gdbtest.Server {
	path := gdbserver
	if server == gdbserver {
		flags = []string{"--wrapper", "env", "LD_PRELOAD=/usr/lib/libinproctrace.so", "--"}
	} else {
		path = gdbtest.Binary(t)
	}
	cmd := exec.Command(path, "--once")
	cmd.Args = append(append(append(cmd.Args, flags...), gdbtest.AnyPort), command...)
	return gdbtest.ServeCommand(t, cmd)
}

// callCost finds the nanoseconds a call in what load.c printed.
func callCost(t gdbtest.TB, output string) float64 {
	m := regexp.MustCompile(`([\d.]+) ns a call`).FindStringSubmatch(output)
	require.NotNil(t, m, "no time in %.500q", output)
	cost, err := strconv.ParseFloat(m[1], 64)
	require.NoError(t, err)
	return cost
}
