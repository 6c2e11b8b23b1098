package main

import (
	"errors"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// fifoClient is the floor for waking another process: a FIFO for each channel,
// one write and one read a message. It carries messages of smallSize only.
type fifoClient struct {
	unbuffered
	endpoint
	files map[string]*os.File
}

func connectFIFO(e endpoint) client {
	return fifoClient{endpoint: e, files: map[string]*os.File{}}
}

func (c fifoClient) file(channel string) (*os.File, error) {
	if f, ok := c.files[channel]; ok {
		return f, nil
	}
	path := filepath.Join(c.Address, channel)
	if err := unix.Mkfifo(path, 0o600); err != nil && !errors.Is(err, unix.EEXIST) {
		return nil, &os.PathError{Op: "mkfifo", Path: path, Err: err}
	}
	flags := unix.O_RDWR | unix.O_CLOEXEC
	if c.System == sysFIFO {
		flags |= unix.O_NONBLOCK // so that os.NewFile uses the poller
	}
	fd, err := unix.Open(path, flags, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	c.files[channel] = os.NewFile(uintptr(fd), path)
	return c.files[channel], nil
}

func (c fifoClient) publish(channel string, payload []byte) error {
	f, err := c.file(channel)
	if err == nil {
		_, err = f.Write(payload)
	}
	return err
}

func (c fifoClient) subscribe(channel string, h handler) (func() error, error) {
	f, err := c.file(channel)
	payload := make([]byte, smallSize)
	return func() error {
		for {
			if _, err := io.ReadFull(f, payload); err != nil {
				return err
			}
			if done, err := h(readHeader(payload)); done || err != nil {
				return err
			}
		}
	}, err
}

func (c fifoClient) Close() (err error) {
	for _, f := range c.files {
		err = errors.Join(err, f.Close())
	}
	return err
}
