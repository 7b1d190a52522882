package rsp

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/tracepoint"
)

func (s *session) monitor(in *packet.Scanner) error {
	line := in.Text()
	if err := in.End(); err != nil {
		return err
	}
	output, err := s.runMonitor(strings.TrimSpace(line))
	s.tellNews()
	s.print(output)
	if err != nil && !s.features["error-message"] {
		s.print(err.Error() + "\n")
	}
	return err
}

func (s *session) runMonitor(line string) (string, error) {
	for _, c := range s.monitorCommands() {
		if args, ok := strings.CutPrefix(line, c.Name); ok && (args == "" || args[0] == ' ' || args[0] == '\t') {
			pid, _ := s.process() // most commands need none
			return c.Run(pid, strings.TrimSpace(args))
		}
	}
	return "", fmt.Errorf("Unknown monitor command %.40q; \"monitor help\" lists them.", line) //nolint:staticcheck // gdbserver's words
}

// monitorCommands has gdbserver's commands too, with its answers, for the scripts that use them.
func (s *session) monitorCommands() []tracepoint.Command {
	list := s.experiment.Commands()
	add := func(name, args, help string, run func(args string) (string, error)) {
		list = append(list, tracepoint.Command{Name: name, Args: args, Help: help, Run: func(_ int, given string) (string, error) {
			if args == "" && given != "" {
				return "", fmt.Errorf("usage: monitor %s", name)
			}
			return run(given)
		}})
	}
	if s.kernel != nil {
		for _, c := range s.kernel.Commands() {
			add(c.Name, c.Args, c.Help, func(args string) (string, error) { return c.Run(strings.Fields(args)) })
		}
	}
	add("set debug", "0|1", "Log packets and probe decisions", s.switchLog("Debug"))
	add("set remote-debug", "0|1", `The same as "set debug"`, s.switchLog("Protocol debug"))
	add("set debug-format", "all|none", "Show or hide the time in the log", s.setLogFormat)
	add("set debug-file", "[FILE]", "Send the log to a file, or back to standard error", s.redirectLog)
	add("set libthread-db-search-path", "[PATH]", "Turn thread-local variables off if PATH has no libthread_db", s.setThreadDBPath)
	add("exit", "", "Remove all probes, let attached programs go, kill launched ones, and exit", func(string) (string, error) {
		s.over, s.exiting = true, true
		return "", nil
	})
	add("help", "", "Show this list", func(string) (string, error) {
		text := "The following monitor commands are supported:\n"
		for _, c := range list {
			text += fmt.Sprintf("  %s\n      %s\n", strings.TrimSpace(c.Name+" "+c.Args), c.Help)
		}
		return text, nil
	})
	return list
}

func (s *session) switchLog(subject string) func(string) (string, error) {
	return func(value string) (string, error) {
		switch value {
		case "1", "on":
			s.Log.SetDebug(true)
			return subject + " output enabled.\n", nil
		case "0", "off":
			s.Log.SetDebug(false)
			return subject + " output disabled.\n", nil
		}
		return "", fmt.Errorf("%.40q is neither 0 nor 1", value)
	}
}

func (s *session) setLogFormat(format string) (string, error) {
	if err := s.Log.SetFormat(format); err != nil {
		return "", err
	}
	if format == "none" {
		return "All extra debug format options disabled.\n", nil
	}
	return "All extra debug format options enabled.\n", nil
}

func (s *session) redirectLog(path string) (string, error) {
	if s.ReadOnly {
		return "", errReadOnly
	}
	return "", s.Log.Redirect(path)
}

// setThreadDBPath has the effect that it has in gdbserver, although the library is never loaded.
func (s *session) setThreadDBPath(path string) (string, error) {
	s.noThreadLocals = path != "" && !slices.ContainsFunc(filepath.SplitList(path), func(dir string) bool {
		_, err := os.Stat(filepath.Join(dir, "libthread_db.so.1"))
		return err == nil || dir == "$sdir"
	})
	return fmt.Sprintf("libthread-db-search-path set to `%s'\n", path), nil
}
