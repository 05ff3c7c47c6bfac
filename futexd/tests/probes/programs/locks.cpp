// A lock in a C++ namespace, taken through the standard library.
#include <chrono>
#include <mutex>
#include <thread>

namespace bank {
std::mutex vault;

template <typename T> __attribute__((noipa)) void deposit(T milliseconds)
{
	for (int i = 0; i < 20; i++) {
		std::unique_lock<std::mutex> held(vault);
		std::this_thread::sleep_for(std::chrono::milliseconds(milliseconds));
		held.unlock();
		std::this_thread::sleep_for(std::chrono::milliseconds(1));
	}
}
}

int main()
{
	std::thread other(bank::deposit<int>, 5);
	bank::deposit(5);
	other.join();
}
