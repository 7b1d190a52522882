package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func parseLine(line string) (*serveOptions, error) {
	var o serveOptions
	return &o, o.parse(o.flags(), strings.Fields(line))
}

func TestWhatFollowsTheProgramIsItsOwn(t *testing.T) {
	o, err := parseLine("--wrapper env --unset A -- --no-disable-randomization - --once app --help --wrapper x -- y")
	require.NoError(t, err)
	require.Equal(t, "-", o.Comm)
	require.Equal(t, []string{"env", "--unset", "A"}, o.Wrapper)
	require.Equal(t, strings.Fields("app --help --wrapper x -- y"), o.Program)
	require.True(t, o.Once && o.Randomize && !o.help)
}

func TestAttachMayComeAnywhere(t *testing.T) {
	for _, line := range []string{"--attach :1 42", ":1 --attach 42", "--attach :1 42 --once"} {
		o, err := parseLine(line)
		require.NoError(t, err)
		require.Equal(t, []any{":1", 42}, []any{o.Comm, o.PID})
	}
}

func TestWrongCommandLines(t *testing.T) {
	for line, want := range map[string]string{
		"": "where GDB is to connect", ":1": "no program", "--attach :1": "one PID", "--attach :1 -- -4": "not a process ID",
		"--kernel :1 app": "--kernel takes no program", "--wrapper env :1 app": `"--"`, "--allow 10.0.0.0/33 :1 app": "give a network",
		"--allow-user no.such.user :1 app": "user's name", "--rotate-size 1X :1 app": "such as 64M", "--trap-limit -1 :1 app": "trap-limit",
	} {
		_, err := parseLine(line)
		require.ErrorContains(t, err, want, line)
	}
}

func TestSizes(t *testing.T) {
	var s size
	for text, want := range map[string]size{"512": 512, "4k": 4096, "64M": 64 << 20, "2GiB": 2 << 30, "1MB": 1 << 20} {
		require.NoError(t, s.Set(text))
		require.Equal(t, want, s)
	}
	for _, text := range []string{"", "M", "-1", "1.5G", "1KM", "1IB", "9999999T"} {
		require.Error(t, s.Set(text), text)
	}
}
