cmake_minimum_required(VERSION 3.16)
project(consumer C)

find_package(raidkit 999 QUIET)
if(raidkit_FOUND)
  message(FATAL_ERROR "a version that is too old was accepted")
endif()
find_package(raidkit 0.1 REQUIRED)

add_executable(shared main.c)
target_link_libraries(shared PRIVATE raidkit::raidkit raidkit::isal)

add_executable(static main.c)
target_link_libraries(static PRIVATE raidkit::static raidkit::isal)

add_executable(adapter adapter.c)
target_link_libraries(adapter PRIVATE raidkit::mdadm)
