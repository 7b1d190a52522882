// Tpserver lets stock GDB trace a running program or kernel without stopping it.
// docs/usage.md describes its command line.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"
)

const version = "0.1.0"

// Exit statuses.
const (
	exitFailure = 1
	exitUsage   = 2
)

// subcommands take the arguments after their name, and return the exit status.
var subcommands = map[string]func(args []string) int{
	"check":  checkMain,
	"record": recordMain,
	"dump":   dumpMain,
}

func main() {
	args, run := os.Args[1:], serveMain
	if len(args) > 0 && subcommands[args[0]] != nil {
		args, run = args[1:], subcommands[args[0]]
	}
	os.Exit(run(args))
}

// fail reports an error, and returns the exit status for it.
func fail(err error) int {
	fmt.Fprintln(os.Stderr, "tpserver:", err)
	return exitFailure
}

// misuse is fail for a wrong command line. command is what comes before --help.
func misuse(command string, err error) int {
	fail(err)
	fmt.Fprintf(os.Stderr, "See \"%s --help\".\n", command)
	return exitUsage
}

// untilSignalled returns a context that ends when the server is asked to exit. From then on
// no catchable signal can kill the server while it takes its probes out.
func untilSignalled() context.Context {
	// Catching, unlike ignoring, is not inherited by a launched program.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	signals := []os.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGQUIT}
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, _ := signal.NotifyContext(context.Background(), signals...)
	return ctx
}
