cmake_minimum_required(VERSION 3.20)
project(emitomo LANGUAGES C)

option(EMITOMO_WERROR "Treat compiler warnings in the kernels as errors" OFF)
option(EMITOMO_SANITIZE "Check memory and undefined behaviour, for tests" OFF)
set(EMITOMO_SIMDE "" CACHE PATH "Emulate AVX2 and AVX-512 with the SIMDe headers here, for tests")

set(CMAKE_C_STANDARD 11)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_C_VISIBILITY_PRESET hidden)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(OpenMP REQUIRED COMPONENTS C)

if(EMITOMO_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_compile_options(${sanitizers} -O1 -g1)
  add_link_options(${sanitizers})
endif()

add_library(kernel_settings INTERFACE)
target_include_directories(kernel_settings INTERFACE csrc)
target_link_libraries(kernel_settings INTERFACE OpenMP::OpenMP_C)
# Without contraction, every inlined copy of an expression rounds alike, which keeps results the
# same however the work is divided. The other two flags only let loops vectorise.
target_compile_options(kernel_settings INTERFACE
  -ffp-contract=off -fno-math-errno -fno-trapping-math
  -Wall -Wextra -Wpedantic -Wshadow $<$<BOOL:${EMITOMO_WERROR}>:-Werror>)

add_library(kernels STATIC
  csrc/clusters/enhance.c csrc/clusters/largest.c
  csrc/dispatch.c csrc/em.c csrc/events/projector.c csrc/filter.c csrc/prior/prior.c
  csrc/ray/bundles.c csrc/scatter/scatter.c csrc/sheet/plan.c csrc/sheet/projector.c
  csrc/sinogram/projector.c csrc/team.c csrc/voxel/canvas.c csrc/voxel/projector.c)
target_link_libraries(kernels PRIVATE kernel_settings)

# Compile the vectorised sources for one instruction set. dispatch.c chooses at run time.
function(add_instruction_set name)
  add_library(${name} OBJECT csrc/target.c csrc/sheet/target.c)
  target_link_libraries(${name} PRIVATE kernel_settings)
  target_compile_definitions(${name} PRIVATE EMT_TARGET_${name})
  if(NOT EMITOMO_SIMDE)
    target_compile_options(${name} PRIVATE ${ARGN})
  endif()
  target_sources(kernels PRIVATE $<TARGET_OBJECTS:${name}>)
endfunction()

add_instruction_set(PORTABLE)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  target_compile_definitions(kernel_settings INTERFACE EMT_X86_KERNELS)
  add_instruction_set(AVX2 -mavx2 -mfma)
  add_instruction_set(AVX512 -mavx512f -mfma)
endif()

if(EMITOMO_SIMDE)
  target_include_directories(kernel_settings SYSTEM INTERFACE ${EMITOMO_SIMDE})
  target_compile_definitions(kernel_settings INTERFACE EMT_EMULATE_X86)
  target_compile_options(kernel_settings INTERFACE -Wno-psabi)
endif()

set(CYTHON "${Python_EXECUTABLE};-m;cython" CACHE STRING "The command, which must run on this host")
add_custom_command(
  OUTPUT _kernels.c
  COMMAND ${CYTHON} -3 --module-name emitomo._kernels
          ${CMAKE_CURRENT_SOURCE_DIR}/src/_kernels.pyx -o _kernels.c
  DEPENDS src/_kernels.pyx src/em.pxi src/pet.pxi src/priors.pxi src/rays.pxi src/scatter.pxi
          src/clusters.pxi src/sheets.pxi src/voxel_driven.pxi
  VERBATIM)
Python_add_library(_kernels MODULE WITH_SOABI _kernels.c)
target_include_directories(_kernels PRIVATE csrc)
target_compile_options(_kernels PRIVATE -O1) # the bindings do no work, and take long to optimise
target_link_libraries(_kernels PRIVATE kernels m)
install(TARGETS _kernels DESTINATION emitomo)
