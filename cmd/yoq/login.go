package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/image"
	"yoq/internal/console"
	"yoq/internal/textfile"
)

const maxPassword = 1 << 20

func newLoginCommand() *cobra.Command {
	var user, password string
	var fromStdin bool
	cmd := &cobra.Command{
		Use: "login [flags] [REGISTRY]", Short: "Store a registry's credentials where Docker does", Args: takes(0, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			switch {
			case fromStdin && user == "":
				return errors.New("--password-stdin takes the input; give the user with -u")
			case fromStdin:
				var data []byte
				data, err = io.ReadAll(io.LimitReader(os.Stdin, maxPassword))
				password = strings.TrimSuffix(textfile.Decode(data), "\n")
			case user == "" || password == "":
				user, password, err = askCredentials(user, password)
			}
			if err == nil {
				err = image.Login(cmd.Context(), strings.Join(args, ""), user, password, console.NewProgress(true).Options(""))
			}
			if err == nil {
				_, err = fmt.Println("Login Succeeded")
			}
			return err
		},
	}
	cmd.Flags().StringVarP(&user, "username", "u", "", "The `user` to log in as")
	cmd.Flags().StringVarP(&password, "password", "p", "", "The `password`; other users can see it in ps")
	cmd.Flags().BoolVar(&fromStdin, "password-stdin", false, "Read the password from stdin")
	cmd.MarkFlagsMutuallyExclusive("password", "password-stdin")
	return cmd
}

func askCredentials(user, password string) (_, _ string, err error) {
	saved, err := term.MakeRaw(unix.Stdin) // so that Ctrl-C cannot leave the echo off
	if err != nil {
		return "", "", errors.New("there is no terminal to ask on; use -u and --password-stdin")
	}
	defer func() { err = errors.Join(err, term.Restore(unix.Stdin, saved)) }()
	terminal := term.NewTerminal(struct {
		io.Reader
		io.Writer
	}{os.Stdin, os.Stderr}, "Username: ")
	if user == "" {
		user, err = terminal.ReadLine()
	}
	if err == nil && password == "" {
		password, err = terminal.ReadPassword("Password: ")
	}
	if errors.Is(err, io.EOF) {
		err = errors.New("login cancelled")
	}
	return user, password, err
}

func newLogoutCommand() *cobra.Command {
	return &cobra.Command{
		Use: "logout [REGISTRY]", Short: "Forget a registry's credentials", Args: takes(0, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			outcome := "Logged out"
			err := image.Logout(strings.Join(args, ""))
			if errors.Is(err, image.ErrNotLoggedIn) {
				outcome, err = "Not logged in", nil
			}
			if err == nil {
				_, err = fmt.Println(outcome)
			}
			return err
		},
	}
}
