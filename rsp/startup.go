package rsp

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/target"
)

// maxEnvironment is above what Linux lets a program start with.
const maxEnvironment = 8 << 20

// startup is how the next program will be launched.
type startup struct {
	args, env, wrapper []string
	dir                string
	shell, randomize   bool
}

func newStartup(o Options) startup {
	return startup{args: o.Program, env: os.Environ(), wrapper: o.Wrapper, shell: o.Shell, randomize: o.Randomize}
}

// command passes the program's arguments on as they are, as gdbserver does. So only a wrapper needs the shell.
func (st *startup) command() target.Command {
	c := target.Command{Args: slices.Clone(st.args), Env: st.env, Dir: st.dir, Randomize: st.randomize}
	if rest, ok := strings.CutPrefix(c.Dir+"/", "~/"); ok {
		c.Dir = filepath.Join(os.Getenv("HOME"), rest)
	}
	// A program in the server's directory is found whatever directory or wrapper it starts with.
	elsewhere := c.Dir != "" || len(st.wrapper) > 0
	if info, err := os.Stat(c.Args[0]); elsewhere && err == nil && info.Mode().IsRegular() {
		if path, err := filepath.Abs(c.Args[0]); err == nil {
			c.Args[0] = path
		}
	}
	switch {
	case len(st.wrapper) == 0:
	case st.shell:
		script := "exec " + strings.Join(st.wrapper, " ") + " " + quote(c.Args)
		c.Args, c.Execs = []string{cmp.Or(os.Getenv("SHELL"), "/bin/sh"), "-c", script}, 2
	default:
		c.Args, c.Execs = slices.Concat(st.wrapper, c.Args), 1
	}
	return c
}

// quote spells words so that a shell takes them as they are.
func quote(words []string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	return strings.Join(quoted, " ")
}

func (s *server) launch() (target.Event, error) {
	if len(s.startup.args) == 0 {
		return target.Event{}, errors.New(`there is no program to run; name one with "set remote exec-file"`)
	}
	c := s.startup.command()
	c.Files = [3]*os.File{os.Stdin, os.Stdout, os.Stderr}
	if s.UsesStdio() {
		null, err := os.Open(os.DevNull)
		if err != nil {
			return target.Event{}, err
		}
		defer null.Close()
		c.Files[0], c.Files[1] = null, os.Stderr
		s.say("stdin/stdout redirected")
	}
	e, err := s.debugger.Launch(c)
	if err == nil {
		s.say("Process %s created; pid = %d", s.startup.args[0], e.Thread.PID)
	}
	return e, err
}

func (s *session) defaultProgram(*packet.Scanner) error {
	if args := s.startup.args; len(args) > 0 {
		s.reply.Printf("S;%x;%x;", args[0], quote(args[1:]))
	} else {
		s.reply.Text("U")
	}
	return nil
}

// set stores a packet's only argument, unless the packet is malformed.
func set[T any](setting *T, value T, in *packet.Scanner) error {
	err := in.End()
	if err == nil {
		*setting = value
	}
	return err
}

func (s *session) disableRandomization(in *packet.Scanner) error {
	return set(&s.startup.randomize, !in.Bool(), in)
}

func (s *session) setShell(in *packet.Scanner) error { return set(&s.startup.shell, in.Bool(), in) }

func (s *session) setDirectory(in *packet.Scanner) error { return set(&s.startup.dir, in.Text(), in) }

func (s *session) resetEnvironment(in *packet.Scanner) error {
	return set(&s.startup.env, os.Environ(), in)
}

func (s *session) setEnvironment(in *packet.Scanner) error {
	entry := in.Text()
	name, _, ok := strings.Cut(entry, "=")
	if !ok {
		return errors.New("an environment variable is set with NAME=VALUE")
	}
	env, size := append(without(s.startup.env, name), entry), 0
	for _, e := range env {
		size += len(e) + 1
	}
	if size > maxEnvironment {
		return fmt.Errorf("the environment may have at most %d MiB", maxEnvironment>>20)
	}
	return set(&s.startup.env, env, in)
}

func (s *session) unsetEnvironment(in *packet.Scanner) error {
	return set(&s.startup.env, without(s.startup.env, in.Text()), in)
}

func without(env []string, name string) []string {
	prefix := name + "="
	return slices.DeleteFunc(slices.Clone(env), func(entry string) bool { return strings.HasPrefix(entry, prefix) })
}
