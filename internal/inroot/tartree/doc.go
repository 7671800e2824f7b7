// Package tartree converts between tar streams and directory trees, trusting
// neither.
//
// Every entry is resolved inside the destination by package inroot and then
// created, never opened, so nothing is written through a link. Every file is
// read through the descriptor that was examined. Both hold while a container
// changes the tree. No result depends on the umask.
//
// [Pack], [Extract] and [Copy] move plain trees. [PackLayer] and [UnpackLayer]
// also translate between an image layer's whiteouts and those of overlayfs
// mounted with userxattr.
package tartree
