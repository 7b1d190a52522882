package gdbtest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"

	"github.com/stretchr/testify/require"
)

// builds holds what this process has built, so that parallel tests share each file.
var builds struct {
	sync.Mutex
	dir   string
	files map[string]func() (string, error)
}

var root = sync.OnceValues(func() (string, error) {
	out, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}").Output()
	return strings.TrimSpace(string(out)), err
})

// Root returns the top folder of the checkout.
func Root(t TB) string {
	t.Helper()
	dir, err := root()
	require.NoError(t, err, "run this inside the tpserver checkout")
	return dir
}

// Binary returns the path of tpserver: $TPSERVER if that is set, and else a fresh static build.
func Binary(t TB) string {
	t.Helper()
	if path := os.Getenv("TPSERVER"); path != "" {
		return path
	}
	return CompileGo(t, filepath.Join(Root(t), "cmd", "tpserver"))
}

// Compile builds a C, C++ (.cc) or assembly file with "-O2 -g -pthread" and then the flags, which
// may name more sources. With -shared, the result is called libNAME.so.
func Compile(t TB, source string, flags ...string) string {
	t.Helper()
	if filepath.Ext(source) == ".cc" {
		return CompileWith(t, "g++", source, flags...)
	}
	return CompileWith(t, "gcc", source, flags...)
}

// CompileWith is Compile with a given compiler, such as musl-gcc.
func CompileWith(t TB, compiler, source string, flags ...string) string {
	t.Helper()
	name := strings.TrimSuffix(filepath.Base(source), filepath.Ext(source))
	args := append([]string{"-O2", "-g", "-pthread", source}, flags...)
	for _, flag := range flags {
		if flag == "-shared" {
			name = "lib" + name + ".so"
			args = append(args, "-fPIC")
		}
	}
	return build(t, name, compiler, args, func(out string) *exec.Cmd {
		return exec.Command(compiler, append(args, "-o", out)...)
	})
}

// CompileGo builds the Go program in a folder, without cgo.
func CompileGo(t TB, dir string, flags ...string) string {
	t.Helper()
	return build(t, filepath.Base(dir), dir, flags, func(out string) *exec.Cmd {
		cmd := exec.Command("go", append([]string{"build", "-o", out}, flags...)...)
		cmd.Dir = dir
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
		return cmd
	})
}

// build makes a file once for each tool and set of arguments.
func build(t TB, name, tool string, args []string, command func(out string) *exec.Cmd) string {
	t.Helper()
	once, err := registerBuild(fmt.Sprintf("%q %q", tool, args), name, command)
	require.NoError(t, err)
	path, err := once()
	require.NoError(t, err)
	return path
}

func registerBuild(key, name string, command func(out string) *exec.Cmd) (func() (string, error), error) {
	builds.Lock()
	defer builds.Unlock()
	if builds.files == nil {
		dir, err := os.MkdirTemp("", "gdbtest-build")
		if err != nil {
			return nil, err
		}
		builds.dir, builds.files = dir, map[string]func() (string, error){}
		if err := os.Chmod(dir, 0o755); err != nil {
			return nil, err
		}
	}
	if builds.files[key] == nil {
		out := filepath.Join(builds.dir, fmt.Sprint(len(builds.files)), name)
		builds.files[key] = sync.OnceValues(func() (string, error) {
			if err := os.Mkdir(filepath.Dir(out), 0o755); err != nil {
				return "", err
			}
			cmd := command(out)
			if text, err := cmd.CombinedOutput(); err != nil {
				return "", fmt.Errorf("%s: %w (\"make deps\" installs missing tools)\n%s", cmd, err, text)
			}
			return out, nil
		})
	}
	return builds.files[key], nil
}

// RemoveBuilds deletes what Binary and Compile have built.
func RemoveBuilds() {
	builds.Lock()
	defer builds.Unlock()
	if builds.files != nil {
		_ = os.RemoveAll(builds.dir)
		builds.files = nil
	}
}
