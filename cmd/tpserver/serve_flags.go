package main

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/tpserver/tpserver/rsp"
	"github.com/tpserver/tpserver/tracepoint"
)

const serveUsage = `Usage: tpserver [OPTIONS] COMM PROG [ARGS...]   launch a program
       tpserver [OPTIONS] --attach COMM PID     attach to a running one
       tpserver [OPTIONS] --multi COMM          let GDB run and attach
       tpserver [OPTIONS] --kernel COMM         trace the running kernel
       tpserver record ...                      trace by a saved plan, with no GDB
       tpserver dump ...                        print a trace file
       tpserver check                           report what this machine supports

Serves GDB's tracepoints. In GDB, connect with "target remote COMM".

COMM is :PORT (this machine only; port 0 picks a free one), HOST:PORT, unix:PATH,
a serial device, or - for standard input and output.

Options:
`

// serveOptions is the command line of a server.
type serveOptions struct {
	rsp.Options
	trace                         tracepoint.Options
	traps                         trapOptions
	attach, kernel, help, version bool
}

func (o *serveOptions) flags() *pflag.FlagSet {
	flags := newFlagSet()
	flags.BoolVar(&o.attach, "attach", false, "attach to the running process PID")
	flags.BoolVar(&o.Multi, "multi", false, `need no program, and exit only at "monitor exit"`)
	flags.BoolVar(&o.kernel, "kernel", false, "trace the running kernel")
	flags.BoolVar(&o.Once, "once", false, "exit after the first session")
	flags.IntVar(&o.Baud, "baud", 0, "set a serial device to `RATE` bits a second")

	flags.Func("allow", "accept TCP clients only from `CIDR`; may be repeated", o.allowNetworks)
	flags.Func("allow-user", "accept the local `USER` too, or \"any\"; may be repeated", o.allowUsers)
	flags.BoolVar(&o.ReadOnly, "read-only", false, "trace and read, but change no memory, register or file, and run nothing")
	flags.DurationVar(&o.IdleLimit, "idle-limit", 5*time.Minute, "let a new client replace one that has been silent for `TIME`; 0 is never")

	addTrapFlags(flags, &o.traps)
	addOutputFlags(flags, &o.trace)

	flags.Func("wrapper", "start programs through `COMMAND --`", func(string) error {
		return errors.New(`write it as "--wrapper COMMAND ARGS --"`)
	})
	toggle := func(name string, setting *bool, value bool, usage string) {
		flags.BoolFunc(name, usage, func(given string) error {
			on, err := strconv.ParseBool(given)
			*setting = on == value
			return err
		})
	}
	o.Shell = true
	toggle("startup-with-shell", &o.Shell, true, "have a shell expand the wrapper (default)")
	toggle("no-startup-with-shell", &o.Shell, false, "execute the wrapper directly")
	toggle("disable-randomization", &o.Randomize, false, "launch programs at fixed addresses (default)")
	toggle("no-disable-randomization", &o.Randomize, true, "launch programs at random addresses")

	o.Log = newLog(flags)
	flags.StringSliceVar(&o.Disabled, "disable-packet", nil, "act as a simpler stub, without the packets in `LIST`")
	flags.BoolVar(&o.version, "version", false, "print the version")
	flags.BoolVarP(&o.help, "help", "h", false, "print this text")
	return flags
}

func (o *serveOptions) allowNetworks(list string) error {
	for text := range strings.SplitSeq(list, ",") {
		network, err := netip.ParsePrefix(text)
		if addr, notOne := netip.ParseAddr(text); notOne == nil {
			network, err = addr.Unmap().Prefix(addr.Unmap().BitLen())
		}
		if err != nil {
			return errors.New("give a network such as 192.0.2.0/24, or one address")
		}
		o.Networks = append(o.Networks, network.Masked())
	}
	return nil
}

func (o *serveOptions) allowUsers(list string) error {
	for name := range strings.SplitSeq(list, ",") {
		if name == "any" {
			o.AnyUser = true
			continue
		}
		if u, err := user.Lookup(name); err == nil {
			name = u.Uid
		}
		uid, err := strconv.ParseUint(name, 10, 32)
		if err != nil {
			return errors.New(`give a user's name or number, or "any"`)
		}
		o.Users = append(o.Users, int(uid))
	}
	return nil
}

// parse takes options anywhere before PROG. All that follows PROG is the program's.
func (o *serveOptions) parse(flags *pflag.FlagSet, args []string) error {
	var operands []string
	for len(args) > 0 {
		if args[0] == "--wrapper" {
			end := slices.Index(args, "--")
			if end < 2 {
				return errors.New(`--wrapper needs a command, and then "--"`)
			}
			o.Wrapper, args = args[1:end], args[end+1:]
			continue
		}
		n := slices.Index(args, "--wrapper")
		if n < 0 {
			n = len(args)
		}
		if err := flags.Parse(args[:n]); err != nil {
			return err
		}
		switch args = slices.Concat(flags.Args(), args[n:]); {
		case flags.NArg() == 0:
		case len(operands) == 0 || o.attach:
			operands, args = append(operands, args[0]), args[1:]
		default:
			o.Program, args = args, nil
		}
	}
	if o.help || o.version {
		return nil
	}
	return o.takeOperands(flags, operands)
}

func (o *serveOptions) takeOperands(flags *pflag.FlagSet, operands []string) error {
	switch {
	case len(operands) == 0:
		return errors.New("say where GDB is to connect, as in: tpserver :1234 ./app")
	case o.kernel && (o.attach || o.Multi || len(o.Program) > 0 || len(o.Wrapper) > 0):
		return errors.New("--kernel takes no program, --attach, --multi or --wrapper")
	case o.kernel && (flags.Changed("trap-only") || flags.Changed("trap-limit")):
		return errors.New("--trap-only and --trap-limit are for programs; the kernel chooses its own kind of probe")
	case o.attach && len(operands) != 2:
		return errors.New("--attach takes COMM and one PID, as in: tpserver --attach :1234 4242")
	case o.attach:
		pid, err := strconv.ParseInt(operands[1], 10, 32)
		if o.PID = int(pid); err != nil || pid <= 0 {
			return fmt.Errorf("%q is not a process ID", operands[1])
		}
	case len(o.Program) == 0 && !o.Multi && !o.kernel:
		return errors.New("there is no program to trace; name one after COMM, or use --attach, --multi or --kernel")
	}
	if o.IdleLimit < 0 {
		return errors.New("--idle-limit cannot be negative")
	}
	o.Comm, o.Console = operands[0], os.Stderr
	o.trace.ReadOnly, o.trace.Log = o.ReadOnly, o.Log.Logger
	return nil
}
