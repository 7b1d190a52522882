package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

const (
	archive = "/usr/src/gdb.tar.xz"
	// agent is gdbserver's library. Several tests link it, and tpserver ignores it.
	agent = "/usr/lib/libinproctrace.so"
	// fileLimit only turns a hang into a failure.
	fileLimit = 10 * time.Minute
	// Each worker counts up through ports of its own, below those that Linux hands out.
	portShift, portsPerWorker = 10000, 500
)

// suite is GDB's test suite, unpacked.
type suite struct {
	server, gdb, out, source string
}

func prepare(server, out string) (*suite, error) {
	gdb, noGDB := exec.LookPath("gdb")
	_, noRunner := exec.LookPath("runtest")
	_, noAgent := os.Stat(agent)
	packed, noArchive := os.Stat(archive)
	if err := errors.Join(noGDB, noRunner, noAgent, noArchive); err != nil {
		return nil, fmt.Errorf("%w\n\"make conformance\" installs what is missing", err)
	}
	s := &suite{gdb: gdb}
	var err error
	if s.server, err = exec.LookPath(server); err != nil {
		return nil, fmt.Errorf("%w; \"make build\" builds it", err)
	}
	if s.server, err = filepath.Abs(s.server); err != nil {
		return nil, err
	}
	if s.out, err = filepath.Abs(out); err != nil {
		return nil, err
	}
	// The go command passes over a folder that starts with an underscore, and the suite has Go files.
	top := filepath.Join(s.out, fmt.Sprintf("_gdb-%d", packed.ModTime().Unix()))
	s.source = filepath.Join(top, "gdb", "testsuite")
	if _, err := os.Stat(s.source); err == nil {
		return s, nil
	}
	return s, unpack(top)
}

// unpack makes the folder appear only when it is whole.
func unpack(folder string) error {
	partial := folder + ".partial"
	if err := os.MkdirAll(partial, 0o755); err != nil {
		return err
	}
	output, err := exec.Command("tar", "-C", partial, "-xf", archive, "--strip-components=1",
		"gdb/gdb/testsuite", "gdb/include").CombinedOutput()
	if err != nil {
		return fmt.Errorf("cannot unpack %s: %w\n%s", archive, err, output)
	}
	return os.Rename(partial, folder)
}

func (s *suite) folder(file string) string {
	return filepath.Join(s.out, strings.TrimSuffix(file, ".exp"))
}

func (s *suite) board(worker int) string {
	return fmt.Sprintf(`load_board_description native-gdbserver
unset_board_info gdb_server_prog
set_board_info gdb_server_prog {%s}
set_board_info sockethost 127.0.0.1:
set_board_info in_proc_agent %s
proc worker_port {port} { expr {$port + %d} }
proc worker_address {host port} { return $host[worker_port $port] }
set_board_info gdbserver,get_comm_port worker_port
set_board_info gdb,get_remote_address worker_address
`, s.server, agent, portShift+worker*portsPerWorker)
}

func (s *suite) site(folder string) string {
	return fmt.Sprintf(`foreach name {host_triplet build_triplet target_triplet target_alias} { set $name x86_64-pc-linux-gnu }
set tool gdb
set enable_libctf no
set GDBFLAGS {-iex "set debug-file-directory"}
set srcdir {%s}
set objdir {%s}
lappend boards_dir $objdir $srcdir/boards
source $srcdir/lib/append_gdb_boards_dir.exp
`, s.source, folder)
}

// run runs one file in a fresh folder.
func (s *suite) run(worker int, file string) (result, error) {
	if _, err := os.Stat(filepath.Join(s.source, file)); err != nil || !filepath.IsLocal(file) || filepath.Ext(file) != ".exp" {
		return result{}, fmt.Errorf("the suite has no file %s; name one as in gdb.trace/tfind.exp", file)
	}
	folder := s.folder(file)
	if err := errors.Join(os.RemoveAll(folder), os.MkdirAll(folder, 0o755),
		os.WriteFile(filepath.Join(folder, "under-test.exp"), []byte(s.board(worker)), 0o644),
		os.WriteFile(filepath.Join(folder, "site.exp"), []byte(s.site(folder)), 0o644)); err != nil {
		return result{}, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), fileLimit)
	defer cancel()
	cmd := exec.CommandContext(ctx, "runtest", "--target_board=under-test", "GDB="+s.gdb, "GDB_DATA_DIRECTORY=/usr/share/gdb", file)
	cmd.Dir, cmd.WaitDelay = folder, time.Second
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	// The exit status only says whether any check failed.
	output, _ := cmd.CombinedOutput()
	summary, err := os.ReadFile(filepath.Join(folder, "gdb.sum"))
	if err != nil {
		return result{}, fmt.Errorf("%s did not run: %w\n%s", file, err, output)
	}
	return parseSummary(string(summary)), nil
}
