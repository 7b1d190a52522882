package gdbtest

import (
	"os/exec"
	"strconv"
)

// AnyPort is the COMM argument for a free port on loopback.
const AnyPort = "127.0.0.1:0"

// Server is a server that listens on loopback. A program that it launches shares its input and output.
type Server struct {
	*Process
	// Addr is "127.0.0.1:PORT".
	Addr string
}

// Serve starts tpserver with exactly these arguments, one of which is AnyPort.
func Serve(t TB, args ...string) *Server {
	t.Helper()
	return ServeCommand(t, exec.Command(Binary(t), args...))
}

// ServeCommand is Serve for any command that prints "Listening on port N", such as gdbserver.
func ServeCommand(t TB, cmd *exec.Cmd) *Server {
	t.Helper()
	p := StartCommand(t, cmd)
	return &Server{Process: p, Addr: "127.0.0.1:" + p.Expect(`Listening on port (\d+)\n`)[1]}
}

// Launch starts tpserver on a program, for one connection.
func Launch(t TB, program string, args ...string) *Server {
	t.Helper()
	return Serve(t, append([]string{"--once", AnyPort, program}, args...)...)
}

// Attach starts tpserver on a running process.
func Attach(t TB, pid int, flags ...string) *Server {
	t.Helper()
	return Serve(t, append(flags[:len(flags):len(flags)], "--attach", AnyPort, strconv.Itoa(pid))...)
}

// Script connects GDB with "target remote", and then is Batch.
func (s *Server) Script(program, script string) string {
	s.t.Helper()
	return Batch(s.t, program, "target remote "+s.Addr+"\n"+script)
}

// GDB starts GDB, runs the setup commands, such as "set non-stop on", and connects with "target remote".
func (s *Server) GDB(program string, setup ...string) *GDB {
	s.t.Helper()
	g := StartGDB(s.t, program)
	for _, command := range setup {
		g.Do(command)
	}
	g.Do("target remote " + s.Addr)
	return g
}

// Dial connects a raw client.
func (s *Server) Dial() *Client {
	s.t.Helper()
	return Dial(s.t, "tcp", s.Addr)
}

// Program returns the id of the process that the server has launched.
func (s *Server) Program() int {
	s.t.Helper()
	var children []int
	Await(s.t, "the server to launch its program", func() bool {
		children = Children(s.PID)
		return len(children) > 0
	})
	return children[0]
}
