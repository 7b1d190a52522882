package main

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/tpserver/tpserver/internal/debuglog"
	"github.com/tpserver/tpserver/internal/tracefile"
	"github.com/tpserver/tpserver/tracepoint"
)

// newFlagSet returns a set that stops at the first operand, prints nothing, and lists flags in their order.
func newFlagSet() *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SetInterspersed(false)
	flags.SortFlags, flags.Usage = false, func() {}
	return flags
}

// flagHelp lists the flags, without the values that pflag shows for a switch.
func flagHelp(flags *pflag.FlagSet) string {
	const values = "[=true|false]"
	return strings.ReplaceAll(flags.FlagUsagesWrapped(100), values, strings.Repeat(" ", len(values)))
}

// size is a flag's value in bytes. K, M, G and T are powers of 1024.
type size int64

func (s *size) String() string { return strconv.FormatInt(int64(*s), 10) }
func (*size) Type() string     { return "SIZE" }

func (s *size) Set(text string) error {
	digits := strings.TrimRight(strings.ToUpper(text), "KMGTIB")
	unit := strings.ToUpper(text)[len(digits):]
	n, err := strconv.ParseUint(digits, 10, 63)
	for power, prefix := range []string{"", "K", "M", "G", "T"} {
		known := unit == prefix || unit == prefix+"B" || power > 0 && unit == prefix+"IB"
		if err == nil && known && n <= math.MaxInt64>>(10*power) {
			*s = size(n << (10 * power))
			return nil
		}
	}
	return errors.New("give a whole number of bytes, or of K, M, G or T, such as 64M")
}

// addOutputFlags adds the flags for streaming. Call checkOutput after parsing.
func addOutputFlags(flags *pflag.FlagSet, o *tracepoint.Options) {
	flags.StringVar(&o.Output, "output", "", "stream each run's frames to `FILE`")
	flags.Var((*size)(&o.RotateSize), "rotate-size", "go on in a further file at this size, such as 64M")
	flags.IntVar(&o.RotateKeep, "rotate-keep", 0, "keep only the newest `N` files")
}

func checkOutput(o tracepoint.Options) error {
	switch {
	case o.RotateKeep < 0:
		return fmt.Errorf("--rotate-keep takes a number of files, not %d", o.RotateKeep)
	case o.RotateKeep != 0 && o.RotateSize == 0:
		return errors.New("--rotate-keep needs --rotate-size")
	case o.Output != "":
		return tracefile.Check(o.Output)
	case o.RotateSize != 0:
		return errors.New("--rotate-size needs --output")
	}
	return nil
}

// newLog adds the flags for debugging, which act on the log as they are parsed.
func newLog(flags *pflag.FlagSet) *debuglog.Log {
	log := debuglog.New()
	// gdbserver 15 takes a list of components, and older ones have a flag for each.
	for _, name := range []string{"debug", "remote-debug", "event-loop-debug"} {
		flags.BoolFunc(name, "log packets and probe decisions", func(value string) error {
			log.SetDebug(value != "false")
			return nil
		})
		flags.Lookup(name).Hidden = name != "debug"
	}
	flags.Func("debug-file", "send the log to `FILE`", log.Redirect)
	flags.Func("debug-format", "show the time in the log, or not: `all|none`", log.SetFormat)
	return log
}
