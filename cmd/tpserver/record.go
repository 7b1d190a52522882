package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/internal/debuglog"
	"github.com/tpserver/tpserver/internal/plan"
	"github.com/tpserver/tpserver/internal/record"
	"github.com/tpserver/tpserver/target"
)

const recordUsage = `Usage: tpserver record --plan FILE --output FILE [OPTIONS] PROG [ARGS...]
       tpserver record --plan FILE --output FILE [OPTIONS] --attach PID
       tpserver record --plan FILE --output FILE [OPTIONS] --kernel

Runs the tracepoints that "monitor save-plan FILE" stored, with no GDB, and streams their
frames to a trace file. Read that with "tpserver dump", or in GDB with "target tfile".

Ctrl-C or --duration ends the recording. An attached process runs on, and a launched program
is sent SIGTERM. If a launched program ends by itself, its exit status is passed on.

Options:
`

// recordOptions is the command line of a recording.
type recordOptions struct {
	record.Options
	plan         string
	program      []string
	pid          int
	kernel, help bool
	traps        trapOptions
	log          *debuglog.Log
}

func (o *recordOptions) flags() *pflag.FlagSet {
	flags := newFlagSet()
	flags.StringVar(&o.plan, "plan", "", "run the plan in `FILE`")
	addOutputFlags(flags, &o.Files)
	flags.Func("attach", "trace the running process `PID`", func(text string) error {
		pid, err := strconv.ParseInt(text, 10, 32)
		if o.pid = int(pid); err != nil || pid <= 0 {
			return errors.New("give a process ID")
		}
		return nil
	})
	flags.BoolVar(&o.kernel, "kernel", false, "trace the running kernel")
	flags.Func("duration", "end after `TIME`: seconds, or such as 500ms, 10m or 1h30m", o.setDuration)
	flags.Var((*size)(&o.BufferSize), "buffer-size", "hold this much for a slow disk (default: the plan's, but at least 16M)")
	addTrapFlags(flags, &o.traps)
	o.log = newLog(flags)
	flags.BoolVarP(&o.help, "help", "h", false, "print this text")
	return flags
}

func (o *recordOptions) setDuration(text string) (err error) {
	if _, notNumber := strconv.ParseFloat(text, 64); notNumber == nil {
		text += "s"
	}
	if o.Duration, err = time.ParseDuration(text); err != nil || o.Duration <= 0 {
		return errors.New("give a time above zero, such as 30, 500ms or 1h30m")
	}
	return nil
}

func (o *recordOptions) parse(flags *pflag.FlagSet, args []string) error {
	if err := flags.Parse(args); err != nil || o.help {
		return err
	}
	o.program = flags.Args()
	launch, attach := len(o.program) > 0, o.pid != 0
	switch {
	case o.plan == "":
		return errors.New(`record needs --plan FILE, before the program's name; make one in GDB with "monitor save-plan FILE"`)
	case o.Files.Output == "":
		return errors.New("record needs --output FILE for the frames, before the program's name")
	case !launch && !attach && !o.kernel:
		return errors.New("there is nothing to trace; name a program, or use --attach PID or --kernel")
	case launch && attach || o.kernel && (launch || attach):
		return errors.New("give only one of a program, --attach and --kernel")
	}
	return nil
}

func recordMain(args []string) int {
	var o recordOptions
	flags := o.flags()
	switch err := o.parse(flags, args); {
	case err != nil:
		return misuse("tpserver record", err)
	case o.help:
		fmt.Print(recordUsage, flagHelp(flags))
		return 0
	}
	status, err := o.record()
	if err == nil {
		return status
	}
	fail(err)
	return cmp.Or(status, exitFailure)
}

func (o *recordOptions) record() (status int, err error) {
	if o.pid != 0 {
		guard()
	}
	if o.Plan, err = plan.Read(o.plan); err != nil {
		return 0, err
	}
	if o.kernel && !o.Plan.Kernel {
		return 0, errors.New("the plan is for a process; give a program or --attach PID instead of --kernel")
	} else if !o.kernel && o.Plan.Kernel {
		return 0, errors.New("the plan is for a kernel; use --kernel")
	}
	if err := checkOutput(o.Files); err != nil {
		return 0, err
	}
	_, notTerminal := unix.IoctlGetTermios(unix.Stderr, unix.TCGETS)
	o.Cancel, o.Report, o.Live = untilSignalled().Done(), os.Stderr, notTerminal == nil && os.Getenv("TERM") != "dumb"

	if o.kernel {
		k, err := openKernel(o.log.Logger)
		if err != nil {
			return 0, err
		}
		return 0, errors.Join(record.Kernel(k, o.Options), k.Close())
	}
	d, err := openProcess(o.traps, os.Stdout, o.log.Logger)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, d.Close()) }()
	if o.pid != 0 {
		return 0, record.Attach(d, o.pid, o.Options)
	}
	command := target.Command{Args: o.program, Env: os.Environ(), Files: [3]*os.File{os.Stdin, os.Stdout, os.Stderr}, Randomize: true}
	return record.Program(d, command, o.Options)
}
