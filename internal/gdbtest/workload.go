package gdbtest

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/stretchr/testify/require"
)

// Workload is a real program whose output depends only on its input.
type Workload struct {
	Program string
	// Args keep it to one thread and one process. More, which follows them, lifts that.
	Args, More []string
	Input      string
}

// Words returns lines of a word, a number, a size and a version, which are the same each time.
func Words(lines int) string {
	random := rand.New(rand.NewPCG(1, 2))
	parts := []string{"al", "Be", "cor", "dan", "El", "fi", "gor", "hü", "ix", "Jo"}
	var text strings.Builder
	for range lines {
		fmt.Fprintf(&text, "%s%s %d.%d %dK v%d.%d\n", parts[random.IntN(10)], parts[random.IntN(10)],
			random.IntN(5), random.IntN(2), random.IntN(3), random.IntN(20), random.IntN(100))
	}
	return text.String()
}

// BashWorkload runs a script that uses arithmetic, arrays, patterns and functions.
// With More it also starts children.
func BashWorkload(lines int) Workload {
	const script = `
		declare -A seen
		gcd() { if (($2)); then gcd "$2" $(($1 % $2)); else result=$1; fi; }
		while read -r word number size version; do
			seen[${word,,}]+=${size%K}
			[[ $version =~ ^v([0-9]+)\.([0-9]+)$ ]] && gcd "${BASH_REMATCH[@]:1}"
			case $word in [A-E]*) word=${word//[aeiou]/_} ;; *) word=${word^^} ;; esac
			printf '%-8s %6.2f %04x\n' "$word" "$number" "$result"
		done
		declare -p seen
		if [ "$1" = fork ]; then echo "$(gcd 84 36; echo "$result")" | cat; fi`
	return Workload{"bash", []string{"-c", script, "script"}, []string{"fork"}, Words(lines)}
}

func (w Workload) command(t TB, args []string) *exec.Cmd {
	t.Helper()
	dir := TempDir(t)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "input"), []byte(w.Input), 0o600))
	input, err := os.Open(filepath.Join(dir, "input"))
	require.NoError(t, err)
	output, err := os.Create(filepath.Join(dir, "output"))
	require.NoError(t, err)
	t.Cleanup(func() { _, _ = input.Close(), output.Close() })
	cmd := exec.Command(w.Program, args...)
	cmd.Stdin, cmd.Stdout, cmd.Env = input, output, append(os.Environ(), "LC_ALL=C.UTF-8")
	return cmd
}

func outputOf(t TB, cmd *exec.Cmd) string {
	t.Helper()
	text, err := os.ReadFile(cmd.Stdout.(*os.File).Name())
	require.NoError(t, err)
	return string(text)
}

// Output runs the workload without the server, and returns what it wrote.
func (w Workload) Output(t TB) string {
	t.Helper()
	cmd := w.command(t, slices.Concat(w.Args, w.More))
	require.Zero(t, StartCommand(t, cmd).Wait())
	return outputOf(t, cmd)
}

// Job is a workload under the server.
type Job struct {
	*Client
	pid     int
	cmd     *exec.Cmd
	modules map[string]*Module
}

// Launch runs the workload under the server as far as its entry point, where its libraries are
// loaded. No probe is ever switched off for trapping too often.
func (w Workload) Launch(t TB) *Job {
	t.Helper()
	program, err := exec.LookPath(w.Program)
	require.NoError(t, err)
	w.Program = Binary(t)
	cmd := w.command(t, slices.Concat([]string{"--once", "--trap-limit=0", AnyPort, program}, w.Args, w.More))
	j := &Job{Client: ServeCommand(t, cmd).Dial(), cmd: cmd, modules: map[string]*Module{}}
	j.pid = j.PID()
	j.PassSignals()
	j.RunTo(j.Module(filepath.Base(program)).Entry)
	return j
}

// Module is FindModule in the job's process.
func (j *Job) Module(name string) *Module {
	j.t.Helper()
	if j.modules[name] == nil {
		j.modules[name] = FindModule(j.t, j.pid, name)
	}
	return j.modules[name]
}

// Locate returns the address of each site in the job's process.
func (j *Job) Locate(sites []Site) []uint64 {
	j.t.Helper()
	addrs := make([]uint64, len(sites))
	for i, site := range sites {
		addrs[i] = j.Module(site.Module).Bias + site.Addr
	}
	return addrs
}

// Finish runs the job to a successful end. It returns the probes' last state and the output.
func (j *Job) Finish() (probes []Probe, output string) {
	j.t.Helper()
	j.OK("QCatchSyscalls:1;e7") // exit_group
	require.Contains(j.t, j.Request("vCont;c"), "syscall_entry")
	require.Equal(j.t, "1", j.Status()["T"], "the run must last to the end")
	probes = j.Probes()
	require.Regexp(j.t, "^W0+($|;)", j.Request("vCont;c"))
	return probes, outputOf(j.t, j.cmd)
}
